"""The calibration benchmark counts rightly."""

import json

from benchmarks import calibration
from benchmarks.calibration import Share


def records(count, covers, warnings=()):
    return [{"family": "sex", "n": 60, "warnings": list(warnings), "covers": {"slope": covers}}] * count


def test_coverage_is_among_the_fits_with_an_interval():
    fits = records(57, True) + records(3, False) + records(20, False, ["Few years."]) + records(20, None, ["Boundary."])
    (cell,) = calibration.cells(fits)
    assert cell.coverage == Share(57, 80)
    assert cell.without_interval == Share(20, 100)
    assert not cell.is_silently_low
    assert calibration.markdown([cell]).endswith("| sex | slope | 71.2 ± 5.1 | 40% | 95% |")


def test_low_coverage_fails_only_beyond_chance_and_without_a_warning():
    def is_low(covered, warnings=()):
        (cell,) = calibration.cells(records(covered, True, warnings) + records(200 - covered, False, warnings))
        return cell.is_silently_low

    # At 90%, 180 of 200 cover, with a standard deviation of 4.2.
    assert is_low(168)
    assert not is_low(175)
    assert not is_low(100, ["Few years."])


def test_the_mean_estimate_is_among_the_fits_with_an_interval():
    fits = [{"family": "sex", "n": 60, "estimates": x} for x in ({"recapture": 0.5}, {}, {"recapture": 0.8})]
    assert calibration.recovery(fits).endswith("| sex | recapture | 60 | 2 | 0.600 | 0.650 ± 0.150 |")


def test_a_run_resumes_from_its_output(tmp_path):
    output = tmp_path / "calibration.jsonl"
    kept = records(1, False)[0] | {"replicate": 0}
    output.write_text(json.dumps(kept) + "\n", encoding="utf-8")
    first, second = calibration.run({"sex": 2}, [60], output)
    assert first == kept
    assert list(second["covers"]) == [quantity.name for quantity in calibration.FAMILIES["sex"].quantities]
    assert None not in second["covers"].values()
    assert len(output.read_text(encoding="utf-8").splitlines()) == 2
