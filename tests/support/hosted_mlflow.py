"""A proxy that makes a real MLflow server behave as hosted ones do.

As Databricks, it takes only absolute experiment names, and 100 experiments in a search. As Azure
ML, it has run ids with dashes. Its pages are short, and it fails the requests that it is told to.
"""

import http.client
import json
import re
import uuid
from http.server import ThreadingHTTPServer

from tests.support.hub import Quiet, running

USER = "ada@example.com"


class _Handler(Quiet):
    def do_GET(self):
        proxy, body = self.server, self.rfile.read(int(self.headers["Content-Length"] or 0))
        path = self.path.partition("?")[0]
        if status := proxy.fault(path):
            return self.reply(status, b"<html>Come back later.</html>", {})
        if path.endswith("/scim/v2/Me"):
            if proxy.user is None:
                return self.refuse("No access.", "PERMISSION_DENIED", 403)
            return self.reply(200, json.dumps({"userName": proxy.user}).encode(), {})
        asked = json.loads(body) if body and path.startswith("/api/2.0/mlflow/") else {}
        if path.endswith("experiments/create") and not asked["name"].startswith("/"):
            return self.refuse("An experiment name must be an absolute path.")
        if len(asked.get("experiment_ids", ())) > 100:
            return self.refuse("Too many experiment_ids specified in SearchRuns request.")
        if path.endswith("/search"):
            body = json.dumps(asked | {"max_results": 1 if "runs" in path else 60}).encode()
        status, answer = self.forward(body)
        return self.reply(proxy.fault_after(path) or status, answer, {})

    do_POST = do_PUT = do_GET

    def refuse(self, message, code="INVALID_PARAMETER_VALUE", status=400):
        self.reply(status, json.dumps({"error_code": code, "message": message}).encode(), {})

    def forward(self, body):
        proxy, path = self.server, self.path.encode()
        for plain, dashed in list(proxy.ids.items()):
            path, body = path.replace(dashed, plain), body.replace(dashed, plain)
        upstream = http.client.HTTPConnection(proxy.upstream.host, proxy.upstream.port)
        upstream.request(self.command, path.decode(), body, {"Content-Type": "application/json"})
        response = upstream.getresponse()
        answer = response.read()
        upstream.close()
        for plain in re.findall(rb'"run_uuid": "([0-9a-f]{32})"', answer):
            proxy.ids[plain] = str(uuid.UUID(plain.decode())).encode()
        for plain, dashed in list(proxy.ids.items()):
            answer = answer.replace(plain, dashed)
        artifacts = f"{proxy.uri}/api/2.0/mlflow-artifacts/artifacts/".encode()
        return response.status, answer.replace(b"mlflow-artifacts:/", artifacts)


class _Proxy(ThreadingHTTPServer):
    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.uri = upstream, f"http://127.0.0.1:{self.server_port}"
        self.user, self.ids = USER, {}
        # Given a path, each returns a status to fail with: before, or after, the request is served.
        self.fault = self.fault_after = lambda path: None


def hosting(server):
    return running(_Proxy(server))
