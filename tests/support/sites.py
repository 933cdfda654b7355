"""A loopback stand-in for exomol.com, hitran.org and kurucz.harvard.edu, faults included.

It follows what the public clients of those sites assume. It has not been compared with the sites themselves.
"""

import hashlib
import json
import re
import threading
import time
from collections import defaultdict
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

EMAIL, PASSWORD = "user@example.org", "correct-horse-battery"
LOGIN_PAGE = (
    b'<!DOCTYPE html>\n<html><form method="post">'
    b'<input type="hidden" name="csrfmiddlewaretoken" value="form-token">'
    b'<input name="email"><input name="password"></form></html>'
)


class Site:
    """Use it as a context manager.

    Attributes:
        files: URL path -> content.
        records: HITRAN's global isotopologue id -> its .par records.
        listing, ranges: Whether it has ExoMol's listing API, and honours Range.
        not_recommended: Dataset names that the listing does not recommend.
        logged_out: How HITEMP's files are refused: "html" (with status 200), "redirect" or 403.
        requests: The (method, path, Range header) of every request so far.
    """

    def __init__(self):
        self.files, self.records, self.requests = {}, {}, []
        self.listing, self.ranges, self.not_recommended, self.logged_out = True, True, set(), "html"
        self.delay, self.most_at_once, self._active = 0.0, 0, 0
        self._faults, self._lock = defaultdict(list), threading.Lock()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), type("Handler", (_Handler,), {"site": self}))
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def environment(self):
        """The settings that send Emberline here, and nowhere else."""
        return {
            "EMBERLINE_EXOMOL_URL": self.url,
            "EMBERLINE_HITRAN_URL": self.url,
            "EMBERLINE_KURUCZ_URL": self.url,
            "EMBERLINE_OPTICAL_URL": self.url,
            "EMBERLINE_OFFLINE": "0",
            "EMBERLINE_DOWNLOAD_RETRY_WAIT": "0.001",
            "no_proxy": "127.0.0.1",
        }

    def add_exomol(self, dataset):
        self.files |= {f"/db/{name}": data for name, data in dataset.files().items()}
        return dataset

    def add_folder(self, prefix, folder):
        for path in folder.rglob("*"):
            if path.is_file():
                self.files[f"{prefix}/{path.relative_to(folder).as_posix()}"] = path.read_bytes()

    def fail(self, part, *faults):
        """Spoil the next GETs of a path that contains `part`, one fault each.

        A fault is a status, "html", "empty", "cut" (at half), "cut-unsized" (with no length) or "corrupt".
        """
        self._faults[part] += faults

    def gets(self, part=""):
        """The last parts of the paths fetched so far that contain `part`."""
        return [
            path.rpartition("/")[2] for method, path, _ in self.requests if method == "GET" and part in path
        ]

    def next_fault(self, path):
        with self._lock:
            return next(
                (queue.pop(0) for part, queue in self._faults.items() if queue and part in path), None
            )

    def linger(self):
        with self._lock:
            self._active += 1
            self.most_at_once = max(self.most_at_once, self._active)
        time.sleep(self.delay)
        with self._lock:
            self._active -= 1

    def listing_of(self, molecule):
        reply = {"no line list": {"molecule": molecule}}
        for path, data in self.files.items():
            if match := re.fullmatch(rf"/db/{re.escape(molecule)}/([^/]+)/([^/]+)/.*\.bz2", path):
                lists = reply.setdefault(f"({match[1]})", {"linelist": {"data type": "linelist"}})["linelist"]
                foreign = {"url": "exomol.comhttp://example.org/notes.trans.bz2"}
                entry = lists.setdefault(
                    match[2], {"recommended": match[2] not in self.not_recommended, "files": [foreign]}
                )
                entry["files"].append({"url": f"exomol.com{path}", "size": len(data)})
        widths = [
            path for path in self.files if re.fullmatch(rf"/db/{re.escape(molecule)}/.*_[am]\d\.broad", path)
        ]
        reply["widths"] = {"files": [{"url": f"exomol.com{path}"} for path in widths if "_a0" not in path]}
        return json.dumps(reply).encode()

    def query(self, ids, low, high):
        found = [record for each in ids.split(",") for record in self.records.get(int(each), ())]
        found = sorted(
            (record for record in found if low <= float(record[3:15]) <= high), key=lambda r: r[3:15]
        )
        return "".join(f"{record}\r\n" for record in found).encode()


class _Handler(BaseHTTPRequestHandler):
    site: Site

    def log_message(self, *_):
        pass

    def _reply(self, status, body=b"", headers=(), sent=None, sized=True):
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in [*headers, *[("Content-Length", len(body))] * sized]:
                self.send_header(name, str(value))
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(body[:sent])

    def do_POST(self):
        self.site.requests.append(("POST", self.path, None))
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        if (
            "csrftoken=cookie-token" not in self.headers.get("Cookie", "")
            or form.get("csrfmiddlewaretoken") != ["form-token"]
            or self.headers.get("Referer") != f"{self.site.url}/login/"
            or self.headers.get("Origin") != self.site.url
        ):
            return self._reply(403)
        if (form.get("email"), form.get("password")) != ([EMAIL], [PASSWORD]):
            return self._reply(200, LOGIN_PAGE)
        return self._reply(302, headers=[("Location", "/profile/"), ("Set-Cookie", "sessionid=in; Path=/")])

    def do_GET(self):
        site, (_, _, path, query, _) = self.site, urlsplit(self.path)
        site.requests.append((self.command, path, self.headers.get("Range")))
        site.linger()
        fields = {name: values[0] for name, values in parse_qs(query).items()}
        fault = site.next_fault(path) if self.command == "GET" else None
        if path.startswith("/files/HITEMP/") and "sessionid=in" not in self.headers.get("Cookie", ""):
            fault = site.logged_out
        if fault == "redirect":
            return self._reply(302, headers=[("Location", "/login/")])
        if isinstance(fault, int):
            return self._reply(fault, b"<html>No</html>", [("Retry-After", 0)])
        if fault == "html" or path == "/login/":
            headers = [
                ("Set-Cookie", "csrftoken=cookie-token; Path=/"),
                ("Content-Type", "application/x-bzip2"),
            ]
            return self._reply(200, LOGIN_PAGE, headers)
        if path == "/api/" and site.listing:
            return self._send(site.listing_of(fields["molecule"]), fault, static=False)
        if path == "/lbl/api":
            body = site.query(fields["iso_ids_list"], float(fields["numin"]), float(fields["numax"]))
            return self._send(body, fault, static=False)
        return (
            self._send(site.files[path], fault)
            if path in site.files
            else self._reply(404, b"<html>No</html>")
        )

    do_HEAD = do_GET

    def _send(self, body, fault, static=True):
        tag, status = f'"{hashlib.md5(body).hexdigest()}"', 200
        headers = [("ETag", tag)] if static else []
        wanted = re.fullmatch(r"bytes=(\d+)-", self.headers.get("Range", ""))
        if wanted and static and self.site.ranges and self.headers.get("If-Range", tag) == tag:
            if (start := int(wanted[1])) >= len(body):
                return self._reply(416)
            headers.append(("Content-Range", f"bytes {start}-{len(body) - 1}/{len(body)}"))
            status, body = 206, body[start:]
        middle = len(body) // 2
        if fault == "corrupt":
            body = body[:middle] + bytes([body[middle] ^ 0x55]) + body[middle + 1 :]
        sent = middle + 1 if fault in ("cut", "cut-unsized") else None
        return self._reply(
            status, b"" if fault == "empty" else body, headers, sent, static and fault != "cut-unsized"
        )
