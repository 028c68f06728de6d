"""The part of the Hub's HTTP API that the client uses to upload and download a model, on loopback."""

import base64
import hashlib
import json
import re
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

TOKEN = "hf_loopback"


@dataclass
class Repository:
    private: bool = False
    commits: dict = field(default_factory=dict)  # hash → {path: bytes}, oldest first

    def at(self, revision):
        sha = list(self.commits)[-1] if revision in (None, "main") and self.commits else revision
        return sha, self.commits.get(sha)


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repositories, self.blobs, self.requests = {}, {}, []
        threading.Thread(target=self.serve_forever, daemon=True).start()


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def reply(self, content, status=200, **headers):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content_Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def route(self):
        path, hub = unquote(urlsplit(self.path).path), self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        hub.requests.append(path)
        if self.command == "PUT":
            hub.blobs[hashlib.sha256(body).hexdigest()] = body
            return self.reply({})
        if path == "/api/validate-yaml":
            return self.reply({})
        trusted = self.headers.get("Authorization") == f"Bearer {TOKEN}"
        if self.command == "POST" and not trusted:
            return self.reply({"error": "Invalid credentials"}, 401)
        if path == "/api/repos/create":
            asked = json.loads(body)
            name = f"{asked['organization']}/{asked['name']}"
            hub.repositories.setdefault(name, Repository(asked.get("visibility") == "private" or asked.get("private")))
            return self.reply({"url": f"{hub.url}/{name}"})
        found = re.fullmatch(r"(?:/api/models)?/([^/]+/[^/]+?)(?:\.git)?(?:/([^/]+)/([^/]+)(?:/(.+))?)?", path)
        repository = found and hub.repositories.get(found[1])
        if not repository or (repository.private and not trusted):
            return self.reply({"error": "Not found"}, 404, X_Error_Code="RepoNotFound")
        name, action, revision, file = found.groups()
        if self.command == "POST":
            return self.upload(name, repository, action, body)
        sha, files = repository.at(revision)
        if action in (None, "revision") and (files or not repository.commits):
            siblings = [{"rfilename": path} for path in files or ()]
            return self.reply({"id": name, "sha": sha, "private": bool(repository.private), "siblings": siblings})
        return self.download(sha or "0" * 40, files if repository.commits else {}, action, file)

    do_GET = do_HEAD = do_POST = do_PUT = route

    def upload(self, name, repository, action, body):
        hub = self.server
        if action == "preupload":
            paths = [file["path"] for file in json.loads(body)["files"]]
            modes = {path: "lfs" if path.endswith(".safetensors") else "regular" for path in paths}
            return self.reply({"files": [{"path": p, "uploadMode": modes[p], "shouldIgnore": False} for p in paths]})
        if action == "info":
            actions = {"upload": {"href": f"{hub.url}/blobs"}}
            return self.reply({"objects": [{**blob, "actions": actions} for blob in json.loads(body)["objects"]]})
        files = dict(repository.at("main")[1] or {})
        for line in map(json.loads, body.splitlines()):
            if line["key"] == "file":
                files[line["value"]["path"]] = base64.b64decode(line["value"]["content"])
            elif line["key"] == "lfsFile":
                files[line["value"]["path"]] = hub.blobs[line["value"]["oid"]]
            elif line["key"] == "deletedFile":
                del files[line["value"]["path"]]
        sha = hashlib.sha1(body + bytes(len(repository.commits))).hexdigest()
        repository.commits[sha] = files
        return self.reply({"commitUrl": f"{hub.url}/{name}/commit/{sha}", "commitOid": sha})

    def download(self, sha, files, action, file):
        if files is None:
            return self.reply({"error": "No such revision"}, 404, X_Error_Code="RevisionNotFound")
        tags = {path: hashlib.sha1(content).hexdigest() for path, content in files.items()}
        if action == "tree":
            return self.reply([{"type": "file", "path": p, "size": len(files[p]), "oid": tags[p]} for p in files])
        if file not in files:
            return self.reply({"error": "No such file"}, 404, X_Error_Code="EntryNotFound", X_Repo_Commit=sha)
        return self.reply(files[file], ETag=f'"{tags[file]}"', X_Repo_Commit=sha)
