"""Kill each kind of process in mid-job, and fill the disk. The result must equal an undisturbed run's."""

import shutil
import subprocess
from contextlib import suppress

import pytest

from support.servers import Server, cube, is_alive, long_cube, until

pytestmark = pytest.mark.validation

REQUEST = long_cube(24)


@pytest.fixture(scope="module")
def undisturbed(server):
    job = server.finish(REQUEST)
    return job["product"], server.hashes(job)


def under_way(server, beyond=0):
    job = server.follow(server.submit(REQUEST), lambda job: job["progress"] > beyond)
    assert job["state"] == "running"
    assert_nothing_is_visible(server)
    return job


def assert_nothing_is_visible(server):
    assert server.http.get("/v1/products").json()["products"] == []


def assert_ends_undisturbed(server, job, undisturbed):
    job = server.follow(job)
    assert job["state"] == "done", job
    assert (job["product"], server.hashes(job)) == undisturbed


def test_a_killed_worker_and_a_killed_job_process_lose_nothing(tmp_path, undisturbed):
    with Server(tmp_path, "--workers", 1) as server:
        job = under_way(server)
        (worker,) = server.workers()
        worker.kill()
        under_way(server, beyond=job["progress"] + 0.2)
        assert server.workers() != [worker]
        (process,) = server.job_processes()
        process.kill()
        assert_ends_undisturbed(server, job, undisturbed)


def test_a_killed_server_resumes_its_jobs_from_their_tiles(tmp_path, undisturbed):
    with Server(tmp_path, "--workers", 1, EMBERLINE_MAX_RUNNING_JOBS=1) as server:
        job, family = under_way(server, beyond=0.2), server.family()
        queued = server.submit(long_cube(4, first=1100))
        server.process.kill()
        until(lambda: not any(map(is_alive, family)), "the server's children to die with it", 30)
        assert queued["state"] == "queued"
        assert not list((server.home / "products").glob("*.zarr"))
        kept = list(server.home.glob("tiles/*/[!.]*"))
        assert 4 < len(kept) < 24

        server.start()
        assert (
            server.follow(job, lambda job: job["stage"].startswith("Computing"))["progress"] >= len(kept) / 24
        )
        assert_ends_undisturbed(server, job, undisturbed)
        assert server.follow(queued)["state"] == "done"


def test_a_job_past_the_time_limit_fails_and_names_it(tmp_path):
    with Server(tmp_path, "--workers", 1, EMBERLINE_MAX_JOB_HOURS=0.001) as server:
        assert "0.001 (EMBERLINE_MAX_JOB_HOURS)" in server.follow(server.submit(long_cube(1000)))["error"]


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=200m", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("this user cannot mount a small disk")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def fill(disk, leaving=0):
    with (disk / "ballast").open("ab", buffering=0) as file:
        with suppress(OSError):
            while True:
                file.write(bytes(1 << 20))
        file.truncate(file.tell() - leaving)


def test_a_job_waits_out_a_full_disk(tmp_path, small_disk, undisturbed):
    with Server(tmp_path, "--workers", 1, home=small_disk / "home") as server:
        job = under_way(server)
        fill(small_disk)

        def refusal():
            fill(small_disk)
            return (
                response := server.http.post("/v1/jobs", json=cube([1e6 + len(server.entries())]))
            ).is_error and response

        response = until(refusal, "the ledger to run out of room")
        assert (response.status_code, "disk is full" in response.json()["error"]) == (507, True)
        assert server.http.get(f"/v1/jobs/{job['id']}").json()["state"] in ("queued", "running")
        assert_nothing_is_visible(server)

        # Room for the remaining tiles, 2.2 MB each, but not for the product beside them.
        fill(small_disk, leaving=60 << 20)
        tiles = server.home / "tiles" / undisturbed[0]
        server.follow(
            job, lambda job: "disk is full" in job["stage"] and len(list(tiles.glob("[!.]*"))) == 24
        )
        assert_nothing_is_visible(server)

        (small_disk / "ballast").unlink()
        assert_ends_undisturbed(server, job, undisturbed)


@pytest.mark.validation
def test_a_table_from_two_workers_of_which_one_is_killed_is_that_of_one(tmp_path):
    grid = {"range": [4200, 4360], "unit": "cm-1", "points": 40_000}
    request = {"kind": "tiles", "source": "builtin:CO", "grid": grid, "pressures": [1e-3, 10]}
    request["temperature_ranges"] = [[400, 3000]] * 2

    def tiles(server):
        return {
            path.relative_to(server.home): path.read_bytes()
            for path in server.home.glob("library/tiles/*/[!.]*")
        }

    with Server(tmp_path / "one", "--workers", 1) as server:
        identity, expected = server.finish(request)["product"], tiles(server)
    with Server(tmp_path / "two", "--workers", 2) as server:
        server.wait_for_workers(2)
        job = server.follow(
            server.submit(request), lambda job: "table" in job["stage"] and job["progress"] > 0
        )
        server.workers()[0].kill()
        assert len(tiles(server)) < len(expected)
        assert server.follow(job)["product"] == identity
        assert tiles(server) == expected
