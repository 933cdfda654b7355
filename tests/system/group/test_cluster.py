"""Workers on a separate scheduler, and products on S3."""

import pytest
import xarray
from distributed import Client

from support.servers import BIN, GRID, LOOPBACK, Process, Server, bucket, cluster, emberline, long_cube

pytestmark = pytest.mark.validation

REQUEST = long_cube(12)


def test_two_workers_on_a_scheduler_with_the_store_on_s3_make_the_same_product(server, tmp_path):
    local = server.finish(REQUEST)
    with (
        bucket(tmp_path) as s3,
        cluster(tmp_path, 2) as (address, scheduler, workers),
        Server(tmp_path, "--scheduler", address, **s3) as group,
    ):
        group.wait_for_workers(2)

        def seconds_worked():
            return [sum(process.cpu_times().user for process in each.family()) for each in workers]

        before, job = seconds_worked(), group.finish(REQUEST)
        worked = [now - then for now, then in zip(seconds_worked(), before, strict=True)]
        assert min(worked) > 0.2 * sum(worked)
        assert (job["product"], group.hashes(job)) == (local["product"], server.hashes(local))
        xarray.testing.assert_equal(*(xarray.open_zarr(each["url"], chunks=None) for each in (job, local)))
        assert not list(group.home.rglob("*.zarr/cross_section"))

        with Client(address, set_as_default=False) as client:
            assert list(client.run(eval, "'emberline' in __import__('sys').modules").values()) == [False] * 2

        # The scheduler dies in mid-job. It comes back with one of dask's own workers.
        waiting = group.follow(group.submit(long_cube(12, first=1100)), lambda job: job["progress"] > 0)
        scheduler.process.kill()
        group.follow(waiting, lambda job: "does not answer" in job["stage"])
        for each in workers:
            each.stop()
        scheduler.start()
        group.follow(waiting, lambda job: "no worker" in job["stage"])
        flags = [
            "--host",
            LOOPBACK,
            "--nthreads",
            1,
            "--no-dashboard",
            "--dashboard-address",
            f"{LOOPBACK}:0",
        ]
        with Process([BIN / "dask", "worker", address, *flags], tmp_path / "stock.log"):
            group.wait_for_workers(1)
            assert group.follow(waiting)["state"] == "done"

        def store(*arguments):
            return emberline("store", *arguments, EMBERLINE_HOME=group.home, **s3).stdout

        assert "Every product is sound" in store("verify")
        assert job["product"] in store("remove", job["product"][:8])
        assert [each["id"] for each in group.http.get("/v1/products").json()["products"]] == [
            group.follow(waiting)["product"]
        ]

        missing = {**s3, "EMBERLINE_STORE": "s3://no-such-bucket"}
        result = emberline("serve", "--port", 0, EMBERLINE_HOME=tmp_path / "other", **missing)
        assert (result.returncode, "s3://no-such-bucket cannot be used" in result.stderr) == (2, True)


def test_workers_with_the_bucket_and_homes_of_their_own_make_the_same_products(server, tmp_path):
    levels = {"pressures": [0.01, 1], "temperature_ranges": [[700, 2000]] * 2}
    requests = [long_cube(3), {"kind": "table", "source": "builtin:CO", "grid": GRID, **levels}]
    expected = [(job["product"], server.hashes(job)) for job in map(server.finish, requests)]
    with (
        bucket(tmp_path) as s3,
        cluster(tmp_path, 2, **s3) as (address, _, _),
        Server(tmp_path, "--scheduler", address, **s3) as group,
    ):
        group.wait_for_workers(2)
        assert [(job["product"], group.hashes(job)) for job in map(group.finish, requests)] == expected
        assert all(list(tmp_path.glob(f"worker-{n}/mirror/lines/*/c/0/0")) for n in range(2))
        assert not list(group.home.glob("library/tiles/*/*"))
        (holding,) = group.http.get("/v1/library").json()["holdings"]
        curves = f"/v1/library/{holding['id']}/curves?temperature=1000&pressure=0.1"
        assert group.http.get(curves).json() == server.http.get(curves).raise_for_status().json()
        assert (
            "Every product is sound" in emberline("store", "verify", EMBERLINE_HOME=group.home, **s3).stdout
        )


def test_a_worker_joins_a_restarted_scheduler_and_ends_when_told_to(tmp_path):
    with cluster(tmp_path, 1) as (address, scheduler, (worker,)):
        for restart in (True, False):
            with Client(address, set_as_default=False, timeout=60) as client:
                client.wait_for_workers(1, timeout=120)
            if restart:
                scheduler.process.kill()
                scheduler.process.wait()
                scheduler.start()
        worker.process.terminate()
        assert worker.process.wait(30) == 0
