"""As much of a wandb server, on loopback, as the real client needs to log, resume and sync."""

import gzip
import json
import re
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


class Server(ThreadingHTTPServer):
    """`refusing` rejects every key, and while `flowing` is clear, uploads hang.

    It is also the tests' proxy, which passes nothing on and lists the hosts in `outside`.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs = defaultdict(
            lambda: SimpleNamespace(lines={}, summary={}, config="{}", exit=None)
        )
        self.requests, self.outside, self.refusing = 0, [], False
        self.flowing = threading.Event()
        self.flowing.set()

    def rows(self):
        """Return the rows of the only run that came from history.csv."""
        (run,) = self.runs.values()
        rows = (json.loads(line) for _, line in sorted(run.lines.items()))
        return [row for row in rows if "evaluations" in row]

    def answer(self, query, variables):
        project = {"name": "convexnet", "entity": {"name": "me"}}
        if "upsertBucket" in query:
            name = variables.get("name") or variables["id"]
            self.runs[name].config = variables.get("config") or self.runs[name].config
            return {"upsertBucket": {"bucket": {"id": name, "name": name, "project": project}}}
        if "RunResumeStatus" in query:
            run = self.runs.get(variables["name"])
            bucket = run and {
                "id": variables["name"],
                "name": variables["name"],
                "config": run.config,
                "summaryMetrics": json.dumps(run.summary),
                "historyLineCount": len(run.lines),
                "historyTail": json.dumps([run.lines[max(run.lines)]] if run.lines else []),
                "eventsLineCount": 0,
                "eventsTail": "[]",
                "logLineCount": 0,
                "wandbConfig": '{"t": 1}',
            }
            return {"model": project | {"bucket": bucket}}
        if "query ArtifactType" in query:
            return {"project": None}
        if "createArtifact(" in query:
            artifact = {"id": "shape", "state": "COMMITTED", "artifactSequence": {}}
            return {"createArtifact": {"artifact": artifact}}
        if "createRunFiles" in query:
            files = [{"name": n, "uploadUrl": f"{self.url}/file"} for n in variables["files"]]
            return {"createRunFiles": {"runID": "", "uploadHeaders": [], "files": files}}
        return {"viewer": {"id": "me", "entity": "me", "username": "me", "flags": "{}"}}

    def stream(self, name, content):
        run = self.runs[name]
        for file, part in (content.get("files") or {}).items():
            if file == "wandb-history.jsonl":
                run.lines |= dict(enumerate(part["content"], part["offset"]))
            elif file == "wandb-summary.json":
                run.summary = json.loads(part["content"][-1])
        run.exit = content.get("exitcode", run.exit)

    def handle_error(self, request, address):
        """A client that was stopped leaves broken connections."""


class Handler(BaseHTTPRequestHandler):
    def reply(self, code, content):
        body = json.dumps(content).encode()
        self.send_response(code)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_CONNECT(self):
        self.server.outside.append(self.path)
        self.reply(403, {})

    def do_POST(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        server.requests += 1
        body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
        if server.refusing:
            self.reply(401, {"errors": [{"message": "this key was revoked"}]})
        elif self.path == "/graphql":
            request = json.loads(body)
            self.reply(200, {"data": server.answer(request["query"], request.get("variables"))})
        elif found := re.search(r"/([^/]+)/file_stream", self.path):
            if not server.flowing.is_set():
                server.flowing.wait()
                return
            server.stream(found[1], json.loads(body))
            self.reply(200, {})
        else:
            self.reply(200, {})

    do_PUT = do_POST

    def log_message(self, *arguments):
        pass
