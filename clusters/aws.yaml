# Ray on EC2, in a private subnet. Fill in every YOUR_ value, then, from the project's folder on a
# machine that reaches that subnet:
#
#   pip install 'ray[default]==2.61.0' boto3
#   pip wheel --no-deps --wheel-dir dist .
#   ray up clusters/aws.yaml
#   ray submit clusters/aws.yaml clusters/wait_for_nodes.py 4    # the head and three workers
#   ray exec clusters/aws.yaml 'rayrank rank s3://YOUR_BUCKET/links --address auto'
#   ray down clusters/aws.yaml
#
# Keep SecurityGroupIds: without it, Ray makes a group that opens SSH to the whole internet. Yours
# should admit all traffic from its own members, SSH from your machine, and nothing else.
cluster_name: rayrank
auth_mode: token
max_workers: 3

provider:
  type: aws
  region: us-east-1
  use_internal_ips: true
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {}
    node_config: &machine
      InstanceType: r7i.2xlarge
      ImageId: YOUR_UBUNTU_24_04_IMAGE
      SubnetIds: [YOUR_PRIVATE_SUBNET]  # with a way out, for pip and S3
      SecurityGroupIds: [YOUR_SECURITY_GROUP]
      # Every node reads and writes the bucket. The head also launches the workers.
      IamInstanceProfile: {Name: YOUR_HEAD_PROFILE}
      MetadataOptions: {HttpTokens: required}
      BlockDeviceMappings:  # Ray spills here while loading
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 200, VolumeType: gp3, Encrypted: true}
  worker:
    min_workers: 3  # groups are placed when a run starts, so the size is fixed
    max_workers: 3
    resources: {}
    node_config:
      <<: *machine
      IamInstanceProfile: {Name: YOUR_WORKER_PROFILE}

file_mounts:
  ~/rayrank-dist: dist

setup_commands:
  - sudo apt-get update && sudo apt-get -o DPkg::Lock::Timeout=300 install -y python3-venv
  - python3 -m venv ~/rayrank-env
  - ~/rayrank-env/bin/pip install 'ray[default]==2.61.0' boto3 ~/rayrank-dist/rayrank-*.whl
  - grep -q rayrank-env ~/.bashrc || echo 'export PATH=~/rayrank-env/bin:$PATH' >> ~/.bashrc

head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
