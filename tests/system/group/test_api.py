"""The HTTP API of a real server."""

import json
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray

from support.servers import EXAMPLE, GRID, Server, cube, emberline, long_cube, until


def curl_then_xarray(server):
    if not shutil.which("curl"):
        pytest.skip("curl is not on PATH")
    flags = ["--silent", "--noproxy", "*", "-H", "Content-Type: application/json", "-w", "\n%{http_code}"]
    reply = subprocess.check_output(
        ["curl", *flags, "-d", json.dumps(EXAMPLE), f"{server.url}/v1/jobs"], text=True
    )
    body, status = reply.splitlines()
    assert status == "202"
    job = server.follow(json.loads(body))
    assert (job["state"], job["progress"], job["error"]) == ("done", 1, None)
    assert job["url"] == f"{server.url}/v1/products/{job['product']}/zarr"
    return xarray.open_zarr(job["url"], chunks=None)


@pytest.mark.validation
def test_the_example_sent_with_curl_to_a_fresh_server_gives_the_numbers_of_xsec(tmp_path):
    with Server(tmp_path) as server:
        values = curl_then_xarray(server).cross_section.load()
    for temperature, pressure in [(1000, 0.1), (1000, 1), (1300, 0.1), (1300, 1)]:
        flags = (
            f"--range 4345 4372 --unit cm-1 --points 4500 --temperature {temperature} --pressure {pressure}"
        )
        result = emberline(
            *f"xsec builtin:CO {flags} --method modit --out".split(),
            tmp_path / "x.csv",
            EMBERLINE_HOME=tmp_path / "own",
        )
        assert result.returncode == 0, result.stderr
        wavenumber, expected = np.loadtxt(tmp_path / "x.csv", delimiter=",", skiprows=1).T
        np.testing.assert_array_equal(values.wavenumber, wavenumber)
        served = values.sel(temperature=temperature, pressure=pressure)
        print(
            temperature, pressure, "largest relative difference", float(np.abs(served / expected - 1).max())
        )
        np.testing.assert_allclose(served, expected, rtol=1e-9)


def test_stock_xarray_opens_a_product_with_its_coordinates_and_units(server):
    dataset = curl_then_xarray(server)
    assert dataset.cross_section.dims == ("temperature", "pressure", "wavenumber")
    assert {name: dataset[name].units for name in dataset.variables} == {
        "cross_section": "cm2",
        "temperature": "K",
        "pressure": "bar",
        "wavenumber": "cm-1",
    }
    assert dataset.attrs["provenance"]["source"] == "builtin:CO"
    direct = xarray.open_zarr(server.finish(cube([1300]))["url"], chunks=None).cross_section.squeeze()
    np.testing.assert_allclose(dataset.cross_section.sel(temperature=1300, pressure=1), direct, rtol=1e-3)


def test_every_example_in_the_openapi_description_yields_a_product(server):
    operation = server.http.get("/openapi.json").json()["paths"]["/v1/jobs"]["post"]
    examples = operation["requestBody"]["content"]["application/json"]["examples"]
    assert set(examples) == {"cross-sections", "lines", "table", "cia"}
    for kind, example in examples.items():
        if kind != "cross-sections":  # which the test above sends
            job = server.finish(example["value"])
            assert xarray.open_zarr(job["url"], chunks=None).attrs["request"]["kind"] == kind
            product = server.http.get(f"/v1/products/{job['product']}").json()
            assert product["provenance"]["source"] == example["value"]["source"]
            assert (product["measured_error"] is not None) == (kind == "table")


def test_fifty_equal_requests_at_once_share_one_job_and_one_product(server):
    def listed(what):
        return len(server.http.get(f"/v1/{what}?limit=500").json()[what])

    before = listed("jobs"), listed("products")
    with ThreadPoolExecutor(50) as pool:
        jobs = list(pool.map(server.finish, [cube([777])] * 50))
    assert len({(job["id"], job["product"]) for job in jobs}) == 1
    assert (listed("jobs"), listed("products")) == (before[0] + 1, before[1] + 1)
    again = server.http.post("/v1/jobs", json=cube([777.0]))
    assert (again.status_code, again.json()["id"]) == (200, jobs[0]["id"])


def test_a_short_job_passes_a_long_one_which_can_be_cancelled_and_resumed(server):
    request = long_cube(400)
    job = server.follow(server.submit(request), lambda job: job["progress"] > 0)
    assert job["stage"] == "Computing the cross-sections of CO"
    server.finish(cube([778]))
    waiting = [server.submit(long_cube(400, first)) for first in (1100, 1200, 1300)]
    refused = server.http.post("/v1/jobs", json=long_cube(400, 1400))
    assert refused.status_code == 429
    assert "3 (EMBERLINE_MAX_QUEUED_JOBS)" in refused.json()["error"]
    for each in waiting:
        assert server.http.delete(f"/v1/jobs/{each['id']}").json()["state"] == "cancelled"

    cancelled = server.http.delete(f"/v1/jobs/{job['id']}").json()
    assert (cancelled["state"], cancelled["product"]) == ("cancelled", None)
    until(lambda: not server.job_processes(), "the job's process to end")
    resumed = server.follow(server.submit(request), lambda job: job["stage"].startswith("Computing"))
    server.http.delete(f"/v1/jobs/{resumed['id']}")
    assert resumed["id"] != job["id"]
    assert resumed["progress"] >= cancelled["progress"] > 0


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"temperatures": [1e300]}, "partition function"),
        ({"source": "builtin:XY"}, "builtin:CO?"),
        ({"source": "upload:nothing"}, "No upload is called"),
        ({"source": "exomol:CO"}, "EMBERLINE_OFFLINE"),
        ({"grid": {**GRID, "range": [1e-300, 1e300]}}, "is valid from"),
        ({"method": "modit", "cutoff": 1e300}, "shorter cut-off"),
    ],
)
def test_a_job_that_cannot_be_done_fails_with_the_reason(server, fields, message):
    job = server.follow(server.submit(cube([1000]) | fields))
    assert (job["state"], job["product"]) == ("failed", None)
    assert message in job["error"]


def test_files_are_served_with_range_and_etag(server):
    url = f"{server.finish(cube([777]))['url']}/cross_section/c/0/0/0"
    whole = server.http.get(url)
    size = len(whole.content)
    for header, part in [
        ("2-9", slice(2, 10)),
        ("-5", slice(-5, None)),
        ("7-", slice(7, None)),
        ("0-0", slice(1)),
    ]:
        response = server.http.get(url, headers={"Range": f"bytes={header}"})
        assert (response.status_code, response.content) == (206, whole.content[part])
    assert response.headers["Content-Range"] == f"bytes 0-0/{size}"
    assert server.http.get(url, headers={"Range": f"bytes={size}-"}).status_code == 416
    assert server.http.get(url, headers={"If-None-Match": whole.headers["ETag"]}).status_code == 304
    assert server.http.head(url).headers["Content-Length"] == str(size)


@pytest.mark.parametrize("harm", [lambda path: path.unlink(), lambda path: path.write_bytes(b"other")])
def test_a_damaged_product_is_an_error_never_zeros_and_is_made_again(server, harm):
    job = server.finish(cube([779]))
    sound, dataset = server.hashes(job), xarray.open_zarr(job["url"], chunks=None)
    harm(server.home / "products" / f"{job['product']}.zarr" / "cross_section/c/0/0/0")
    for _ in range(2):  # while it is damaged, and once it has been removed
        with pytest.raises(Exception, match="410"):
            dataset.cross_section.load()
    assert server.hashes(server.finish(cube([779]))) == sound


def test_after_a_job_the_store_is_trimmed_of_what_is_no_longer_in_use(server):
    old = server.finish({"kind": "cia", "source": "builtin:H2-H2", "grid": GRID | {"points": 20_000}})
    os.utime(server.home / "products" / ".used" / old["product"], (1e9, 1e9))
    new = server.finish(cube([780]))
    until(lambda: server.http.get(f"/v1/products/{old['product']}").status_code == 404, "the trim", 30)
    assert server.hashes(new)


def test_xarray_can_send_a_token(server, token):
    headers = {"Authorization": f"Bearer {token}"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(server.http.headers, "Authorization", headers["Authorization"])
        url = server.finish(cube([777]))["url"]
    assert xarray.open_zarr(url, chunks=None, storage_options={"headers": headers}).temperature.item() == 777
    with pytest.raises(Exception, match="401"):
        xarray.open_zarr(url, chunks=None)


def test_a_curve_keeps_the_extremes_of_each_bin(server):
    job = server.finish(cube([777]))
    values = xarray.open_zarr(job["url"], chunks=None).cross_section.values.reshape(45, 100)
    curve = server.http.get(f"/v1/products/{job['product']}/curve?bins=45").json()
    assert (curve["least"], curve["most"]) == (values.min(1).tolist(), values.max(1).tolist())
    assert curve["pressure"] == job["request"]["pressures"][0]
    for wrong in ("pressure=1", "low=2.29&high=2.3"):
        assert server.http.get(f"/v1/products/{job['product']}/curve?{wrong}").status_code == 422
    part = server.http.get(f"/v1/products/{job['product']}/curve?low=4350&high=4351").json()["wavenumber"]
    assert part[0] < 4350 <= part[1] < part[-2] <= 4351 < part[-1]


@pytest.mark.parametrize(("what", "name"), [("jobs", "id"), ("products", "id"), ("sources", "name")])
def test_pages_add_up_to_the_whole_list(server, what, name):
    for temperature in (777, 778, 779):
        server.finish(cube([temperature]))
    whole, limit = server.http.get(f"/v1/{what}?limit=500").json()[what], 40 if what == "sources" else 2
    pages = [server.http.get(f"/v1/{what}", params={"limit": limit}).json()]
    while pages[-1]["next"]:
        pages.append(
            server.http.get(f"/v1/{what}", params={"limit": limit, "after": pages[-1]["next"]}).json()
        )
    assert len(pages) > 1
    assert [each[name] for page in pages for each in page[what]] == [each[name] for each in whole]


def test_health_metrics_and_log_say_what_is_going_on(server):
    health = server.http.get("/health").json()
    assert (health["status"], [each["name"] for each in health["workers"]]) == ("ok", ["local-0"])
    assert health["device"] == health["workers"][0]["device"]

    response = server.http.get("/v1/jobs/nothing")
    request_id = response.headers["X-Request-Id"]
    assert response.json() == {
        "error": "There is no job nothing. `emberline jobs` and GET /v1/jobs list the ids.",
        "request_id": request_id,
    }
    (entry,) = until(
        lambda: [each for each in server.entries() if each.get("request_id") == request_id], "the log"
    )
    assert (entry["message"], entry["status"]) == ("GET /v1/jobs/nothing", 404)

    metrics = server.http.get("/metrics").text
    assert 'emberline_http_requests_total{method="GET",route="/v1/jobs/{id}",status="404"}' in metrics
    assert "emberline_workers 1.0" in metrics


def test_every_process_listens_on_loopback_only(server):
    listening = [each for process in server.family() for each in process.net_connections() if not each.raddr]
    assert {each.laddr.ip for each in listening} == {"127.0.0.1"}
