"""The real CLI, behind a few lines that make it show faults which it never shows by itself."""

import json

from tests.support.programs import gemini_cli
from tests.support.systems import NO_PROBES, UNDER_WINE

CRASH = "console.error('It broke.'); process.exit(1)"
FREEZE = "for (;;) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)"
GARBLE = """fs.writeSync(1, '{"id": 99}\\nnot json\\n')"""

WITHOUT_THE_TAP = """if (process.env.NODE_OPTIONS) {
    const options = {stdio: 'inherit', env: {...process.env, NODE_OPTIONS: ''}};
    const {spawnSync} = await import('node:child_process');
    spawnSync(process.execPath, process.argv.slice(1), options);
    process.exit();
}"""


def misreading_settings(change):
    """As another version might. `change` is JavaScript on a request's `settings` and `options`."""
    return f"""
        const read = fs.readFileSync;
        fs.readFileSync = (path, ...rest) => {{
            const text = read(path, ...rest);
            const isOurs = String(path).endsWith('settings.json') && text.includes('httpOptions');
            if (!isOurs) return text;
            const settings = JSON.parse(text);
            const options = settings.modelConfigs.customOverrides[0].modelConfig
                .generateContentConfig.httpOptions;
            {change};
            return JSON.stringify(settings);
        }};
        (await import('node:module')).syncBuiltinESMExports()"""


class RiggedCli:
    """SIGUSR2 makes it print garbage."""

    def __init__(self, folder):
        self.path = folder / "rigged.mjs"
        self._starts = folder / "starts.txt"
        self._starts.touch()
        self.before_start("")

    def before_start(self, code):
        """`code` is JavaScript, in which `start` counts from 1."""
        starts = json.dumps(str(self._starts))
        self.path.write_text(
            f"""import fs from 'node:fs';
            fs.appendFileSync({starts}, '.');
            const start = fs.statSync({starts}).size;
            process.on('SIGUSR2', () => {GARBLE});
            {NO_PROBES if UNDER_WINE else ""};
            {code};
            await import({json.dumps(gemini_cli().as_uri())});"""
        )

    @property
    def starts(self):
        return self._starts.stat().st_size
