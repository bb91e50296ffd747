"""Random tables, and the plainest possible walk through them."""

import numpy as np

from qcp_protocols._theory.rules import GIVES_UP, NAMES_IT, Rule


def random_rule(rng):
    memories = rng.integers(1, 5)
    after = rng.choice([*range(memories)] * 3 + [NAMES_IT, GIVES_UP], (memories, 5)).astype(np.uint8)
    return Rule(start=int(rng.integers(memories)), after=after, names_the_last=rng.random(memories) < 0.6)


def walk(rule, outcomes, measured):
    """The memory before each photon up to the end of the trial, and the verdict. 0 is none."""
    memories = [rule.start]
    for position, outcome in enumerate(outcomes[:measured], start=1):
        after = int(rule.after[memories[-1], outcome])
        if after in (NAMES_IT, GIVES_UP):
            return memories, position if after == NAMES_IT else 0
        memories.append(after)
    is_named = len(outcomes) >= measured and rule.names_the_last[memories[-1]]
    return memories[:-1], measured + 1 if is_named else 0


def random_trials(rng, rule, measured, count, outcomes=(0, 0, 0, 1, 2, 2, 3, 4)):
    """Strings of outcomes, each up to the photon at which the rule ends its trial."""
    strings = rng.choice(outcomes, (count, measured)).tolist()
    return [one[: len(walk(rule, one, measured)[0])] for one in strings]
