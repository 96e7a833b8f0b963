# Ray on machines that you reach by SSH. Each needs the same Python, 3.11 or later, with venv.
# Put in your addresses and user, then, from the project's folder:
#
#   pip install 'ray[default]==2.61.0'
#   pip wheel --no-deps --wheel-dir dist .
#   ray up clusters/machines.yaml
#   ray submit clusters/machines.yaml clusters/wait_for_nodes.py 3    # the head and two workers
#   ray exec clusters/machines.yaml 'rayrank rank /shared/links --address auto'
#
# Ray's traffic is authenticated but not encrypted: use a private network, behind a firewall.
cluster_name: rayrank
auth_mode: token

provider:
  type: local
  head_ip: 10.0.0.10
  worker_ips: [10.0.0.11, 10.0.0.12]

auth:
  ssh_user: YOUR_USER

file_mounts:
  ~/rayrank-dist: dist

setup_commands:
  - python3 -m venv ~/rayrank-env
  - ~/rayrank-env/bin/pip install 'ray[default]==2.61.0' ~/rayrank-dist/rayrank-*.whl
  - grep -q rayrank-env ~/.bashrc || echo 'export PATH=~/rayrank-env/bin:$PATH' >> ~/.bashrc

# `ray stop` ends every Ray on the machine, so these machines should run no other.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
