import pytest

pytestmark = pytest.mark.ray


def test_a_private_ray_stays_on_loopback_and_leaves_nothing(run_python, tmp_path):
    long_folder = tmp_path / ("long" * 20)
    long_folder.mkdir()
    (long_folder / "my_plugin.py").write_text("def answer(): return 42")
    done = run_python(
        """
        import ipaddress, os, signal, sys, time
        import psutil, ray
        from rayrank.runtimes.ray.session import live_nodes, ray_session

        sys.path.append(os.environ["TMPDIR"])
        import my_plugin

        def state():
            return dict(os.environ), *map(signal.getsignal, (signal.SIGTERM, signal.SIGINT))

        def is_running(process):
            try:
                return process.status() != psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return False

        before = state()
        for attempt in range(2):
            try:
                with ray_session():
                    with ray_session():
                        assert len(live_nodes()) == 1
                    print(ray.get(ray.remote(lambda: my_plugin.answer()).remote()))
                    if attempt:  # Ray would announce this death on standard output
                        ray.wait([ray.remote(max_retries=0)(lambda: os._exit(1)).remote()])
                        time.sleep(0.3)
                    folder = ray._private.worker._global_node.temp_dir
                    processes = psutil.Process().children(recursive=True)
                    for process in filter(is_running, [psutil.Process(), *processes]):
                        for connection in process.net_connections():
                            host = connection.laddr.ip.removeprefix("::ffff:")
                            assert ipaddress.ip_address(host).is_loopback, connection
                    raise KeyboardInterrupt
            except KeyboardInterrupt:
                pass
            assert processes and not any(map(is_running, processes))
            assert not ray.is_initialized() and not os.path.exists(folder)
            assert state() == before
        """,
        {"TMPDIR": str(long_folder)},
    )
    assert (done.stdout, done.stderr) == ("42\n42\n", "")
    assert not (tmp_path / ".ray").exists()
