import numpy as np
import pytest

from surrogates import AssumptionWarning
from surrogates.base._labels import failure_index


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("failure", "survival"),
    [(1, 0), (1.0, 0.0), (True, False), (1, -1), ("FAIL", " Pass"), ("broke", "x"), ("a", "safe")],
)
def test_known_labels_need_no_warning(failure, survival):
    classes = np.unique([failure, survival])
    assert classes[failure_index(classes, None)] == failure


@pytest.mark.parametrize("labels", [[1, 2], [0, 5], ["a", "b"], ["1", "2"]])
def test_other_labels_take_the_greater_and_say_so(labels):
    with pytest.warns(AssumptionWarning, match=f"{labels[1]!r} is taken"):
        assert failure_index(np.array(labels), None) == 1


@pytest.mark.parametrize(
    ("labels", "message"), [(["broke", "fail"], "both mean failure"), ([0, 1, 2], "3 different")]
)
def test_labels_that_are_not_two_outcomes_are_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        failure_index(np.array(labels), None)
