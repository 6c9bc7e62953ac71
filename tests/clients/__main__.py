import sys

import pytest

from tests.clients.programs import install

install()
sys.exit(pytest.main(["--override-ini=addopts=", "tests/clients", *sys.argv[1:]]))
