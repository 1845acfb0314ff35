"""Just enough of wandb's server, on loopback, for its client to open, fill and close a run."""

import gzip
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def answer(request, address):
    """One reply for all queries: the client reads the part that it asked for."""
    given = request.get("variables") or {}
    project = {"id": "p", "name": "dqmc", "entity": {"id": "e", "name": "team"}}
    bucket = {"id": "b", "name": given.get("name"), "displayName": given.get("displayName"), "project": project}
    files = [{"name": name, "uploadUrl": f"{address}/upload"} for name in given.get("files") or ()]
    return {
        "viewer": {"id": "u", "entity": "team", "username": "team", "teams": {"edges": []}},
        "serverInfo": {"features": []},
        "model": project | {"bucket": None},
        "project": project | {"artifact": None},
        "upsertBucket": {"bucket": bucket, "inserted": True},
        "createArtifact": {"artifact": {"id": "a", "state": "COMMITTED", "artifactSequence": {"latestArtifact": None}}},
        "createRunFiles": {"runID": "b", "uploadHeaders": [], "files": files},
    }


@contextmanager
def stand_in(sweep=None, trial=None):
    """Its address, and the list of what was streamed to it. An agent of `sweep` is handed one `trial` to run."""
    received = []
    arguments = {key: {"value": value} for key, value in (trial or {}).items()}
    waiting = [{"type": "run", "run_id": "trial1", "program": sweep["program"], "args": arguments}] if sweep else []

    def for_an_agent(request):
        if "agentHeartbeat" in request["query"]:
            commands, waiting[:] = json.dumps(waiting), []
            return {"agentHeartbeat": {"agent": {"id": "g"}, "commands": commands}}
        if "createAgent" in request["query"]:
            return {"createAgent": {"agent": {"id": "g"}}}
        found = {"id": "s", "name": "search", "config": json.dumps(sweep), "runs": {"edges": []}}
        return {"project": {"sweep": found}} if "sweep(sweepName" in request["query"] else {}

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body, reply = self.rfile.read(int(self.headers.get("Content-Length", 0))), {}
            body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
            if self.path.endswith("/graphql"):
                reply = {"data": answer(json.loads(body), address) | for_an_agent(json.loads(body))}
            elif self.path.endswith("/file_stream"):
                received.append(json.loads(body))
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

        do_PUT = do_GET = do_POST

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        address = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield address, received
        server.shutdown()
