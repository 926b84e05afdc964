# SPDX-License-Identifier: GPL-2.0 OR MIT
"""A client of the HTTP API, and the sections that turn it on."""

import http.client
import json

PORT = 9788
ROLES = ("write", "read", "portal")


def token_of(role):
    return f"{role}-{'0123456789' * 4}"


def api_sections(folder):
    """Writes a token for each role, named after it."""
    for role in ROLES:
        (folder / f"{role}.token").write_text(token_of(role) + "\n")
    return "".join(f'[api.token.{role}]\nfile = "{role}.token"\nrole = "{role}"\n' for role in ROLES)


def request(namespace, server, method, path, body=None, headers=None, source=None):
    """The response, with its whole body as `text`."""
    connection = http.client.HTTPConnection(*server, timeout=60, source_address=source and (source, 0))
    try:
        with namespace.entered():
            connection.request(method, path, body, headers or {})
        response = connection.getresponse()
        response.text = response.read().decode()
        return response
    finally:
        connection.close()


class Api:
    def __init__(self, namespace, role="write"):
        self.namespace, self.headers = namespace, {"Authorization": f"Bearer {token_of(role)}"}

    def send(self, method, path, body=None):
        """A path without a slash at its start is below the subscribers of sd0."""
        path = path if path.startswith("/") else f"/v1/devices/sd0/subscribers/{path}"
        body = json.dumps(body) if isinstance(body, dict) else body
        response = request(self.namespace, ("127.0.0.1", PORT), method, path, body, self.headers)
        return response.status, json.loads(response.text or "null")

    def call(self, *words):
        status, answer = self.send(*words)
        assert status < 300, (status, answer)
        return answer

    def refusal(self, *words):
        status, answer = self.send(*words)
        assert status >= 400, (status, answer)
        return answer["error"]
