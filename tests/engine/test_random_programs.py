"""Random programs against `jax.vmap`.

The tiers give each seed one or two transformations. To put other seeds through all of them:

    JQMC_SEEDS=1000:1020 make test-slow ARGS="tests/engine/test_random_programs.py"

`JQMC_SEEDS=17` is one seed, and `-k hessian` picks a transformation.
"""

import math
import os
import random

import jax
import pytest

from tests.engine import oracle, programs

# These seeds feature every step. The even ones run with x64 on, and the odd ones with it off.
SWEEP = range(len(programs.ALL_STEPS), 2 * len(programs.ALL_STEPS))
FAST = SWEEP[::9]
CHOSEN = os.environ.get("JQMC_SEEDS")


def derivatives(program):
    """Those that `vmap` can be expected to give."""
    if program.kinds & programs.NO_REVERSE:
        return oracle.FORWARD
    if program.kinds & programs.NO_FORWARD:
        return [oracle.grad, *oracle.REVERSE]
    if "through_a_reference" in program.source:  # a reference cannot hold a batch of tangents
        return [oracle.grad, oracle.jvp]
    return [oracle.grad, oracle.jvp, oracle.jvp, oracle.hessian, oracle.hessian, *oracle.REVERSE]


def scheduled(seed):
    rng, program = random.Random(f"schedule {seed}"), programs.generate(seed)
    first = rng.choice(derivatives(program))
    second = rng.choice(oracle.VALUES)
    return [first, second] if seed % 5 == 0 else [first]


def case(seed, transformation, *marks):
    return pytest.param(seed, transformation, id=f"{seed}-{transformation.__name__}", marks=marks)


def cases():
    if CHOSEN:
        start, _, stop = CHOSEN.partition(":")
        seeds = range(int(start), int(stop or int(start) + 1))
        return [case(s, each, pytest.mark.slow) for s in seeds for each in oracle.TRANSFORMATIONS]
    return [
        case(seed, each, pytest.mark.x32 if seed % 2 else pytest.mark.x64, *tier(seed))
        for seed in SWEEP
        for each in scheduled(seed)
    ]


def tier(seed):
    return [] if seed in FAST else [pytest.mark.slow]


@pytest.mark.filterwarnings("ignore::jqmc.GradientWarning")  # a step may only compare an entry
@pytest.mark.parametrize(("seed", "transformation"), cases())
def test_random_program(seed, transformation):
    program = programs.generate(seed)
    f, p = program.integrand(), program.parameters()
    if CHOSEN and seed % 20 == 0:
        jax.clear_caches()  # over many seeds, executables would exhaust the memory maps
    # vmap adds up the gradient of a gather term by term, so over many points it is the less exact.
    slack = 20 if program.blocks == "long" else 1
    try:
        oracle.assert_as_under_vmap(
            transformation, f, p, program.setup, reference_may_raise=bool(CHOSEN), slack=slack
        )
    except Exception as error:
        error.add_note(f"\nIn {transformation.__name__} of this program:\n{program}")
        raise


@pytest.mark.x32
def test_the_sweep_is_on_both_sides_of_every_threshold():
    sweep = [programs.generate(seed) for seed in SWEEP]

    def seen(describe):
        return {describe(program) for program in sweep}

    assert set().union(*seen(lambda program: program.steps)) == set(programs.ALL_STEPS)
    assert seen(lambda program: program.output) == set(programs.OUTPUTS)
    assert seen(lambda program: program.setup.replicates) == {1, 2, 3, 4}
    assert seen(lambda program: program.blocks) == set(programs.BLOCKS)
    sizes = seen(lambda program: (sum(map(math.prod, program.shapes)), any(program.shapes)))
    assert sizes >= {(6, False), (6, True), (7, False), (7, True)}
    assert {each for seed in SWEEP for each in scheduled(seed)} == set(oracle.TRANSFORMATIONS)
