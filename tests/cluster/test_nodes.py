"""Joining and loading on a cluster of three nodes. The later tests kill and add some."""

import socket
import subprocess
import sys

import pytest

pytestmark = pytest.mark.ray


def test_nodes_listen_on_loopback_only(cluster):
    processes = [process for node in range(3) for process in cluster.processes(node)]
    hosts = {
        connection.laddr.ip for process in processes for connection in process.net_connections()
    }
    assert hosts and hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def test_the_script_prints_the_variables_and_spares_other_folders(cluster, clusters, tmp_path):
    def script(folder, command):
        arguments = [sys.executable, clusters / "local_cluster.py", "--folder", folder, command]
        return subprocess.run(arguments, capture_output=True, text=True)

    assert f"export RAY_ADDRESS={cluster.address}\n" in script(cluster.folder, "env").stdout
    assert script(cluster.folder, "start").returncode == 2
    assert script(tmp_path, "stop").returncode == 2
    assert tmp_path.exists() and cluster.processes(0)


def test_wrong_addresses_and_tokens_are_refused_and_the_right_ones_work(cluster, run_python):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nobody = f"127.0.0.1:{closed.getsockname()[1]}"
        done = run_python(
            f"""
            import os, ray
            from rayrank.errors import InputError
            from rayrank.runtimes.ray.session import live_nodes, ray_session

            def join(address=None):
                try:
                    with ray_session(address):
                        print(len(live_nodes()), "nodes")
                except InputError as error:
                    print(error)

            token = os.environ.pop("RAY_AUTH_TOKEN")
            join()
            os.environ["RAY_AUTH_TOKEN"] = "wrong"
            join()
            os.environ["RAY_AUTH_TOKEN"] = token
            for address in ("{nobody}", "no port", "http://{nobody}", "ray://{nobody}", None):
                join(address)
            print(ray.is_initialized())
            ray.init(logging_level="error")
            join("{nobody}")
            print(ray.is_initialized())
            """,
            {**cluster.environment, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"},
        )
    missing, wrong, absent, malformed, url, client, *rest = done.stdout.splitlines()
    assert "RAY_AUTH_TOKEN" in missing and "RAY_AUTH_TOKEN" in wrong
    assert absent.startswith(f"no Ray cluster answers at address '{nobody}'")
    assert "HOST:PORT" in malformed and "ray job submit" in url and "Ray Client" in client
    assert rest == ["3 nodes", "False", "3 nodes", "True"]


def test_loading_goes_round_a_node_whose_memory_stays_reserved(cluster, run_python, tmp_path):
    """Ray can leave it so for good, when it gives a task to a worker that has just been killed."""
    (tmp_path / "ring").mkdir()
    for part in range(3):
        (tmp_path / "ring" / f"{part}.txt").write_text(f"{part} {(part + 1) % 3}\n")
    code = """
        import signal, ray
        from rayrank.files.readers import ReadOptions
        from rayrank.runtimes.ray.copies import on_node
        from rayrank.runtimes.ray.loading.load import load_sharded
        from rayrank.runtimes.ray.session import live_nodes, ray_session

        with ray_session():
            node = live_nodes()[0]
            holding = {"memory": node.memory_bytes // 2, "scheduling_strategy": on_node(node.id)}
            holder = ray.remote(**holding)(type("Holder", (), {})).remote()
            ray.get(holder.__ray_ready__.remote())
            signal.alarm(60)
            graph = load_sharded("ring", ReadOptions(), groups=3)
            print(graph.pages, graph.links, graph.notes)
        """
    assert run_python(code, cluster.environment).stdout == "3 3 []\n"


def test_loading_outlives_a_worker_and_a_node(cluster, clusters, run_python, tmp_path):
    (tmp_path / "links").mkdir()
    for part in range(3):
        lines = (f"p{page} p{page * (part + 2) % 90}\n" for page in range(90))
        (tmp_path / "links" / f"{part}.txt").write_text("".join(lines))
    done = run_python(
        f"""
        import os, pathlib, runpy, ray
        from rayrank.files.readers import ReadOptions
        from rayrank.runtimes.ray.loading.load import load_sharded
        from rayrank.runtimes.ray.loading import exchange, pieces
        from rayrank.runtimes.ray.session import live_nodes, ray_session

        cluster = runpy.run_path("{clusters}/local_cluster.py")["LocalCluster"]
        marker, build = pathlib.Path("died").absolute(), exchange.build

        def die_once(*given):
            from rayrank.runtimes.ray.loading.pieces import send_labels
            if not marker.exists():
                marker.touch()
                os.kill(os.getpid(), 9)
            return send_labels(*given)

        def build_after_a_loss(*given):
            cluster(pathlib.Path("{cluster.folder}")).kill_node(2)
            exchange.build = build
            return build(*given)

        def contents(graph):
            links = [(s.inner.targets.tolist(), s.ghosts.tolist()) for s in ray.get(graph.shards)]
            return links, [labels.to_pylist() for labels in ray.get(graph.labels)]

        pieces.send_labels, exchange.build = die_once, build_after_a_loss
        with ray_session():
            graph = load_sharded("links", ReadOptions(), groups=3)
            print(graph.pages, graph.links, len(live_nodes()), marker.exists(), *graph.notes)
            first = contents(graph)
            graph.reload()
            assert contents(graph) == first
        """,
        cluster.environment,
    )
    lost = cluster.node_id(2)[:8]
    assert done.stdout == f"90 270 2 True loading started again: node {lost} was lost\n"


def test_a_node_with_other_packages_is_refused(cluster, run_python, tmp_path):
    site = tmp_path / "site"
    (site / "numba-0.1.0.dist-info").mkdir(parents=True)
    (site / "numba-0.1.0.dist-info" / "METADATA").write_text("Name: numba\nVersion: 0.1.0\n")
    (site / "rayrank.py").write_text("raise ImportError")
    node = cluster.add_node({"PYTHONPATH": str(site)})
    code = """
        from rayrank.runtimes.ray.session import ray_session
        try:
            with ray_session():
                pass
        except ValueError as error:
            print(error)
        """
    message = run_python(code, cluster.environment).stdout
    cluster.kill_node(node)
    assert f"({cluster.node_id(node)[:8]}) have no rayrank, numba 0.1, unlike" in message
    assert "from the same source or wheel" in message and "pip install 'numba==" in message
    assert "rayrank==" not in message
