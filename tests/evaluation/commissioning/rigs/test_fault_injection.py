"""A quick share of the fault sequences that `python -m benchmarks.fault_injection` draws."""

import pytest
from hypothesis import Phase, given, settings

from tests.support.fault_injection import LINKS, cases, check, inject, served


@pytest.mark.parametrize("name", LINKS)
def test_no_sequence_of_faults_breaks_an_invariant(name):
    @settings(max_examples=6, phases=[Phase.generate])
    @given(cases)
    def holds(case):
        check(case, inject(link, case))

    with served(name) as link:
        holds()
