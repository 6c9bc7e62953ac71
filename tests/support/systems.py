"""What Windows lacks, and what Wine does: the only two reasons to skip a test there."""

import ctypes
import socket
import sys

import pytest

ON_WINDOWS = sys.platform == "win32"
UNDER_WINE = ON_WINDOWS and hasattr(ctypes.WinDLL("ntdll"), "wine_get_version")
if UNDER_WINE:  # Wine 8 refuses these options, which Anthropic's SDK sets wherever they have a name
    del socket.TCP_KEEPCNT, socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL
    del sys.modules["_winapi"].CopyFile2  # a stub there, and shutil can do without
# Node's fetch sets those socket options too, and then cannot connect.
NO_PROBES = "process.getBuiltinModule('net').Socket.prototype.setKeepAlive=function(){}"
FOR_FETCH = {"NODE_OPTIONS": f"--import=data:text/javascript,{NO_PROBES}"} if UNDER_WINE else {}


def windows_lacks(what):
    return pytest.mark.skipif(ON_WINDOWS, reason=f"Windows has no {what}")


def wine_lacks(what):
    return pytest.mark.skipif(UNDER_WINE, reason=f"Wine 8 has no {what}")


def has_mode(path, mode):
    """Windows has no mode bits, so there the path need only exist."""
    return path.stat().st_mode & 0o777 == mode or ON_WINDOWS


needs_pty = windows_lacks("Unix terminal")
needs_signals = windows_lacks("signals between processes")
needs_sh = windows_lacks("sh")
needs_links = wine_lacks("symbolic links")
