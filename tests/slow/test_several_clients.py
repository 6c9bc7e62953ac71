"""More seeds for the property of several clients than the quick tests have time for."""

import pytest

from tests.unit.conftest import virtual_time  # noqa: F401
from tests.unit.core.test_several_clients import QUICK_SEEDS, assert_fine_clients_fare_as_alone


@pytest.mark.usefixtures("virtual_time")
@pytest.mark.parametrize("seed", range(QUICK_SEEDS, 40))
async def test_a_client_whose_requests_are_fine_fares_as_it_would_alone(seed):
    await assert_fine_clients_fare_as_alone(seed)
