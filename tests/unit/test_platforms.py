"""What differs on other systems and networks, tried here with their answers made up."""

import ssl
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import psutil
import pytest
import trustme

from geminibridge.commands import shell
from geminibridge.config.setup import Setup
from geminibridge.core.errors import SetupError
from geminibridge.providers.acp import processes
from geminibridge.providers.google.cli import exchange
from geminibridge.providers.shared import network

GOOGLE = "https://generativelanguage.googleapis.com/v1beta"


def test_windows_gets_powershell(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert shell.command([r"C:\Py\python.exe", "-m", "x"]) == r"C:\Py\python.exe -m x"
    assert shell.command([r"C:\Jo's Files\x.exe"]) == r"& 'C:\Jo''s Files\x.exe'"
    assert (
        shell.post("URL", "'A: b'", '{"a": 1}') == """'{"a": 1}' | curl.exe URL -H 'A: b' -d '@-'"""
    )
    assert shell.script("export A='b'\nexport C='d'\n") == "$env:A='b'\n$env:C='d'\n"


def test_on_windows_a_child_that_has_exited_spares_no_other(monkeypatch):
    gone, alive, leader = mock.Mock(), mock.Mock(), mock.Mock()
    gone.kill.side_effect = psutil.NoSuchProcess(1)
    leader.children.return_value = [gone, alive]
    monkeypatch.setattr(psutil, "Process", lambda _: leader)
    monkeypatch.setattr(sys, "platform", "win32")
    processes.kill_group(1)
    assert alive.kill.called
    assert leader.kill.called


def test_the_tap_loads_from_a_path_with_spaces(tmp_path, monkeypatch):
    folder = tmp_path / 'Jo\'s "Program" Files é'
    folder.mkdir()
    monkeypatch.setattr(exchange, "_TAP", b"console.log('loaded')")
    worker = SimpleNamespace(folder=folder, required_paths=[])
    variables = processes.base_environment() | exchange.CliWorker(worker).tap_variables()
    assert subprocess.check_output(["node", "-e", ""], env=variables) == b"loaded\n"


@pytest.mark.parametrize(
    ("exempt", "is_direct"),
    [
        ("*", True),
        ("localhost, *", True),
        ("*.googleapis.com", True),
        ("a.example .googleapis.com", True),
        ("GoogleApis.com", True),
        ("apis.com", False),
    ],
)
def test_no_proxy_as_people_write_it(exempt, is_direct):
    settings = Setup.load({"HTTPS_PROXY": "proxy.example:3128", "NO_PROXY": exempt}).settings
    proxy = None if is_direct else "http://proxy.example:3128"
    assert network.proxy_for(GOOGLE, settings) == proxy


@pytest.mark.parametrize(
    ("name", "value"),
    [("HTTPS_PROXY", "socks5://a:1"), ("HTTPS_PROXY", "a:port"), ("SSL_CERT_FILE", "absent.pem")],
)
def test_a_network_setting_that_cannot_work_is_named(name, value):
    with pytest.raises(SetupError, match=name):
        network.added_authorities(Setup.load({name: value}).snapshot)


def test_node_is_given_the_systems_authorities(tmp_path, monkeypatch):
    pem = trustme.CA().cert_pem.bytes().decode()
    system = ssl.create_default_context(cadata=pem)
    monkeypatch.setattr(ssl, "create_default_context", lambda: system)
    bundle = network.node_trust(Setup.load().snapshot, tmp_path)["NODE_EXTRA_CA_CERTS"]
    assert Path(bundle).read_text() == pem
