import json
import re
from importlib.util import find_spec
from ipaddress import ip_address
from pathlib import Path

import jsonschema
import pytest
import yaml

LAUNCHERS = ["machines.yaml", "aws.yaml"]
FILES = [*LAUNCHERS, "kuberay/rayjob.yaml", "kuberay/Dockerfile"]


@pytest.fixture
def read(clusters):
    return lambda name: yaml.safe_load((clusters / name).read_text())


@pytest.mark.parametrize("name", LAUNCHERS)
def test_launcher_files_fit_rays_schema(read, name):
    path = Path(find_spec("ray").origin).parent / "autoscaler" / "ray-schema.json"
    schema, config = json.loads(path.read_text()), read(name)
    jsonschema.validate(config, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({**config, "max_worker": 1}, schema)
    assert config["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]


def test_pod_templates_fit_the_schema_of_kubernetes(read):
    validator = pytest.importorskip("kubernetes_validate")
    cluster = read("kuberay/rayjob.yaml")["spec"]["rayClusterSpec"]
    for group in [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]:
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "p"}, **group["template"]}
        validator.validate(pod, "1.33", strict=True)
    pod["spec"]["containers"][0]["imag"] = "misspelt"
    with pytest.raises(validator.ValidationError):
        validator.validate(pod, "1.33", strict=True)


def test_nothing_is_open_to_the_world(clusters, read):
    opening = r"0\.0\.0\.0|::/0|disabled|LoadBalancer|NodePort|hostNetwork|hostPort|enableIngress"
    assert not [name for name in FILES if re.search(opening, (clusters / name).read_text())]
    own = read("machines.yaml")["provider"]
    assert all(ip_address(address).is_private for address in [own["head_ip"], *own["worker_ips"]])
    aws = read("aws.yaml")
    assert aws["provider"]["use_internal_ips"] is True
    # Ray's own default group admits SSH from anywhere.
    assert all(n["node_config"]["SecurityGroupIds"] for n in aws["available_node_types"].values())
    cluster = read("kuberay/rayjob.yaml")["spec"]["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert cluster["headGroupSpec"]["serviceType"] == "ClusterIP"


def test_files_agree_on_rays_version_and_the_image_finds_its_sources(clusters):
    texts = [(clusters / name).read_text() for name in FILES]
    versions = [set(re.findall(r"ray\S*?(?:==|:|: \")(2\.\d+\.\d+)", text)) for text in texts]
    assert len(versions[0]) == 1 and all(found == versions[0] for found in versions)
    copied = [path for line in re.findall(r"COPY \S+ (.*) \S+", texts[-1]) for path in line.split()]
    assert copied and all((clusters.parent / path).exists() for path in copied)


@pytest.mark.parametrize("name", LAUNCHERS)
def test_a_launchers_commands_wait_for_all_its_nodes_before_they_rank(clusters, read, name):
    config, text = read(name), (clusters / name).read_text()
    workers = config.get("max_workers") or len(config["provider"]["worker_ips"])
    waiting = f"ray submit clusters/{name} clusters/wait_for_nodes.py {1 + workers} "
    assert text.index("ray up") < text.index(waiting) < text.index("ray exec")
    assert ("boto3" in text[: text.index("ray up")]) == (config["provider"]["type"] == "aws")
