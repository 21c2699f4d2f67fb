import pytest

from tests.campaign.invariants import check


@pytest.mark.parametrize("seed", range(16))
def test_random_faults_break_no_invariant_in_memory(seed):
    check(seed, "memory")


@pytest.mark.parametrize("seed", range(4))
def test_random_faults_break_no_invariant_on_processes(seed):
    check(seed, "processes")
