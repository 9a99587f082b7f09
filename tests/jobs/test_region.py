import pytest

from adpdeblur.errors import InputError
from adpdeblur.jobs.inputs.region import parse_region


@pytest.mark.parametrize("text", ["0,2,30,40", " 0, 2, 30, 40 ", "(0,2,30,40)", "0 2 30 40", "0;2;30;40"])
def test_spellings(text):
    assert str(parse_region(text)) == "0,2,30,40"


@pytest.mark.parametrize("text", ["", "1,2,3", "1,2,3,4,5", "-1,2,3,4", "1.5,2,3,4", "1,2,0,4"])
def test_refusals(text):
    with pytest.raises(InputError, match="--region"):
        parse_region(text)
