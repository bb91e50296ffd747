"""Random tables, and the plainest possible walk through them."""

import itertools

import numpy as np

from qcp_protocols._theory.rules import GIVES_UP, NAMES_IT, Rule


def random_rule(rng, most_memories=16):
    """Some go on after a φ, and some name an earlier position. In some, several memories make the same choice."""
    memories = int(rng.integers(1, most_memories + 1))
    ends = [NAMES_IT, NAMES_IT, GIVES_UP] * (1 + memories // 4)
    after = rng.choice([*range(memories)] * 4 + ends, (memories, 5)).astype(np.uint8)
    start = int(rng.integers(memories))
    # A memory can look back only over as many photons as it takes to reach it.
    steps, reached = np.zeros(memories, int), [start]
    for memory in reached:
        for onward in sorted(set(after[memory].tolist()) - {*reached, NAMES_IT, GIVES_UP}):
            steps[onward] = steps[memory] + 1
            reached.append(onward)
    choice = rng.integers(3, size=memories) if rng.random() < 0.5 else np.arange(memories)
    return Rule(
        start=start,
        after=after,
        names_the_last=rng.random(memories) < 0.6,
        lag=rng.integers(steps + 1).astype(np.uint8),
        choice=choice.astype(np.uint8),
    )


def walk(rule, outcomes, measured):
    """The memory before each photon up to the end of the trial, and the verdict. 0 is none."""
    memories = [rule.start]
    for position, outcome in enumerate(outcomes[:measured], start=1):
        after = int(rule.after[memories[-1], outcome])
        if after in (NAMES_IT, GIVES_UP):
            return memories, position - int(rule.lag[memories[-1]]) if after == NAMES_IT else 0
        memories.append(after)
    is_named = len(outcomes) >= measured and rule.names_the_last[memories[-1]]
    return memories[:-1], measured + 1 - int(rule.lag[memories[-1]]) if is_named else 0


def random_trials(rng, rule, measured, count, outcomes=(0, 0, 0, 1, 2, 2, 3, 4)):
    """Strings of outcomes, each up to the photon at which the rule ends its trial."""
    strings = rng.choice(outcomes, (count, measured)).tolist()
    return [one[: len(walk(rule, one, measured)[0])] for one in strings]


def settings_along(machine, trial, measured):
    memories = walk(machine.rule, trial, measured)[0]
    return [machine.rows[machine.row_of[j], machine.rule.choice[one]] for j, one in enumerate(memories, start=1)]


def brute_force(machine, response, measured):
    """The chances of a right and of a wrong verdict for each k, summed over all strings of outcomes."""
    by_verdict = np.zeros((measured + 1, measured + 2))
    strings = itertools.product(np.flatnonzero(response.any(axis=(0, 1))).tolist(), repeat=measured)
    for trial in {one[: len(walk(machine.rule, one, measured)[0])] for one in strings}:
        steps = list(enumerate(zip(settings_along(machine, trial, measured), trial, strict=True), start=1))
        verdict = walk(machine.scoring, trial, measured)[1]
        for k in range(1, measured + 2):
            by_verdict[k - 1, verdict] += np.prod([response[at, int(j >= k), outcome] for j, (at, outcome) in steps])
    right = by_verdict[:, 1:].diagonal()
    return right, by_verdict[:, 1:].sum(axis=1) - right
