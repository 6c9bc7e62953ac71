"""The property tests of each parser and of the ACP reader, for longer and from a fresh seed."""

import argparse
import random
from functools import partial

from hypothesis import HealthCheck, given, seed, settings

from tests.support import gemini_properties, properties


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", type=int, default=20_000, help="for each target")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    options = parser.parse_args()
    targets = {
        name: (
            properties.damaged_requests(name),
            partial(properties.assert_refused_or_accepted, name),
        )
        for name in properties.PARSERS
    }
    targets |= gemini_properties.TARGETS
    targets["acp"] = (properties.ACP_LINES, properties.assert_reader_survives)
    for name, (inputs, check) in targets.items():
        print(
            f"{name}: {fuzz(inputs, check, options):,} inputs held, seed {options.seed}", flush=True
        )


def fuzz(inputs, check, options):
    tried = 0

    @seed(options.seed)
    @settings(
        max_examples=options.examples,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(inputs)
    def run(value):
        nonlocal tried
        tried += 1
        check(value)

    run()
    return tried


if __name__ == "__main__":
    main()
