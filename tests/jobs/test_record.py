import json
import math

import pytest

from adpdeblur.jobs.record import read_record, to_json

STORED = {"schema_version": 1, "input": "a", "input_from_results": "a", "output": "b", "files": ["b"], "settings": {}}


def test_numbers_that_json_cannot_spell_become_null():
    text = to_json({"psnr": math.inf, "history": [{"loss": math.nan, "step": 0.5}]})
    assert json.loads(text) == {"psnr": None, "history": [{"loss": None, "step": 0.5}]}


@pytest.mark.parametrize("change", [{}, {"schema_version": 2}, {"files": []}, {"files": [1]}, {"settings": None}])
def test_only_a_whole_record_of_this_version_counts_as_ours(tmp_path, change):
    path = tmp_path / "a.json"
    path.write_text(json.dumps(STORED | change))
    assert read_record(path) == (None if change else STORED)
