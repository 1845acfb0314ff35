"""Telling a sampling function's constants from its noise, by watching it with nothing replaced.

A draw that comes again in every call, whatever the global seed, is *seeded*. If it grows with n, it is noise that its
author wanted to repeat. If not, it is a constant of the model, as random features are, unless it tells members apart.
"""

from collections import defaultdict
from collections.abc import Callable

from dqmc.errors import DqmcError
from dqmc.wrapping.calling import KEEP_SEEDS, Constant, TrialNoise
from dqmc.wrapping.interception import Origin
from dqmc.wrapping.layouts import untouched
from dqmc.wrapping.trials import FIRST_SEED, SECOND_SEED, Trials


def find_constants(trials: Trials, keeps_seeds: bool) -> frozenset[Constant]:
    """The seeded draws that do not grow with n; or all seeded draws, if the user `keeps_seeds`."""
    once, again = (_watch(trials, trials.few, seed) for seed in (FIRST_SEED, SECOND_SEED))
    seeded = {key: origins for key, origins in once.items() if origins == again.get(key) and origins[0].state}
    if keeps_seeds or not seeded:
        return _by_site_where_possible(set(seeded), set(once))

    if trials.many == 1:  # growth cannot be seen, so seeded draws are noise only if there is no other
        larger = {}
        is_all = len(seeded) == len(once) and not trials.first.has_other_draws
        unclear = [
            origins for origins in seeded.values() if not is_all or (origins[0].shape[:1] != (1,) and len(once) > 1)
        ]
    else:
        larger = _watch(trials, trials.many, SECOND_SEED)
        seeded = {key: origins for key, origins in seeded.items() if len(origins) == len(larger.get(key, ()))}
        unclear = [origins for key, origins in seeded.items() if origins != larger[key]]
    if unclear:
        reason = "and its numbers change with n" if larger else "and in calls of one sample"
        raise DqmcError(
            f"sample(n) seeds {unclear[0][0].place}, {reason}, so it may be noise or a constant. If it is noise, "
            f"remove the seed. If it is a constant, make it outside the function. {KEEP_SEEDS}"
        )
    return _by_site_where_possible(set(seeded) & set(larger), {*once, *larger})


def _watch(trials: Trials, n: int, seed: int) -> dict[Constant, list[Origin]]:
    """The distinct random operations of an untouched call, by site and shape. A loop may make one constant often."""
    found = defaultdict(list)
    for origin in dict.fromkeys(trials.run(n, TrialNoise(1, seed), untouched).origins):
        found[Constant(origin.site, origin.shape)].append(origin)
    return found


def _by_site_where_possible(constants: set[Constant], seen: set[Constant]) -> frozenset[Constant]:
    """A site that makes only constants does so at any shape, which may follow the step count or the condition."""
    mixed = {each.site for each in seen - constants}
    return frozenset(each if each.site in mixed else Constant(each.site, None) for each in constants)


def without_pools(
    trials: Trials, constants: frozenset[Constant], hold: Callable[[frozenset[Constant]], None]
) -> frozenset[Constant]:
    """Less those that give each member its own part, as a seeded chunk of a fixed size does. Those are noise.

    `hold` sets the draws that later trials leave alone.
    """

    def are_alike_with(held: frozenset[Constant]) -> bool | None:
        hold(held)
        call = trials.with_equal_noise(trials.many, FIRST_SEED)
        return None if call is None else trials.are_alike(call)

    if are_alike_with(constants) is not False or not are_alike_with(frozenset()):
        return constants
    return frozenset(each for each in constants if are_alike_with(frozenset([each])))
