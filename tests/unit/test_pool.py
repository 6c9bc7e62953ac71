"""Moments too brief to hit from outside, so these workers have a folder but no process."""

import asyncio
import shutil
import tempfile

import pytest

from geminibridge.core.errors import ModelError
from geminibridge.providers.acp.pool import Pool, PoolLimits, Recipe


class NoProcess(Recipe):
    name = "The agent"

    def variables(self):
        return {}

    async def launch(self, worker, variables):
        (worker.folder / "tmp").mkdir()


@pytest.fixture
async def pool(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    pool = Pool(NoProcess(), PoolLimits(requests=10, patience=2))
    yield pool
    await pool.close()


async def die(worker):
    worker.kill("exited")
    await worker.dispose()


async def be_swept(worker):
    await asyncio.to_thread(shutil.rmtree, worker.folder)


@pytest.mark.parametrize(
    ("fault", "words"), [(die, "The agent stopped"), (be_swept, "temporary folder")]
)
async def test_a_request_whose_folder_is_gone_hears_the_true_cause(pool, fault, words):
    async def request():
        async with pool.lease() as worker:
            await fault(worker)
            with worker.scratch():
                pass

    with pytest.raises(ModelError, match=words) as caught:
        await request()
    assert caught.value.passing
    async with pool.lease() as successor:
        assert successor.folder.is_dir()
