import json
import os
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest

import mrr_jax as mrr
from mrr_jax.model.variables import Variables
from mrr_jax.storage.document import checksum
from tests.families import MODELS, family, herd, made_up
from tests.systems import needs_permission_bits, needs_symlinks


def assert_same(loaded, fit):
    assert type(loaded) is mrr.Fit and type(loaded.model) is mrr.Model
    assert (loaded.model, loaded.data, loaded.method) == (fit.model, fit.data, fit.method)
    for field in fields(fit._estimate):
        new, old = (getattr(x._estimate, field.name) for x in (loaded, fit))
        if field.name == "uncertainty":
            new, old = (vars(x) | {"between": [(y.n_levels, y.directions) for y in x.between]} for x in (new, old))
        np.testing.assert_equal(new, old)
    assert str(loaded.summary()) == str(fit.summary())


@pytest.fixture
def path(tmp_path):
    family("by class").save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


def rewrite(path, change, *, signed=True):
    document = json.loads(path.read_text(encoding="utf-8"))
    change(document)
    if signed:
        document["sha256"] = checksum(document)
    path.write_text(json.dumps(document), encoding="utf-8")


@pytest.mark.core
def test_a_real_fit_comes_back_bit_for_bit(small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.json")
    assert_same(mrr.load(tmp_path / "fit.json"), small_fit)


@pytest.mark.parametrize("name", MODELS)
def test_every_family_comes_back_bit_for_bit(name, tmp_path):
    family(name).save(tmp_path / "fit.json")
    assert_same(mrr.load(str(tmp_path / "fit.json")), family(name))


def test_a_failed_fit_is_strict_json_and_stays_failed(tmp_path):
    fit = family("constant")
    known = replace(fit._uncertainty, covariance=fit._uncertainty.covariance * np.nan)
    failed = replace(fit._estimate, problem="it stopped", quadrature_error=np.inf, uncertainty=known)
    mrr.Fit(fit._bound, failed).save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text(encoding="utf-8"), parse_constant=pytest.fail)
    loaded = mrr.load(tmp_path / "fit.json")
    assert not loaded.converged and loaded.grid_error == np.inf and loaded.se.isna().all()


def test_flat_directions_keep_their_reasons(tmp_path):
    fit = family("constant")
    flat = 0.02 * np.eye(5)
    known = replace(fit._uncertainty, boundary=flat[:, 2:3], confounded=flat[:, 3:4], no_data=flat[:, 4:])
    fit = mrr.Fit(fit._bound, replace(fit._estimate, uncertainty=known))
    fit.save(tmp_path / "fit.json")
    assert_same(mrr.load(tmp_path / "fit.json"), fit)
    assert fit.n_params == 1


def test_numpy_numbers_in_a_model_are_saved(tmp_path):
    model = mrr.Model(recapture="mixture", mixtures=np.int64(2), fixed={"survival": {np.int64(2002): 0.5}})
    made_up(model, herd()).save(tmp_path / "fit.json")
    assert mrr.load(tmp_path / "fit.json").model == model


def test_the_order_of_coefficients_in_the_file_does_not_matter(tmp_path):
    def reverse(document):
        saved = document["estimate"]
        saved["coefficients"] = dict(reversed(saved["coefficients"].items()))
        saved["covariance"] = {name: row[::-1] for name, row in reversed(saved["covariance"].items())}
        saved["directions"] = {k: dict(reversed(rows.items())) for k, rows in saved["directions"].items()}

    family("random effects").save(tmp_path / "fit.json")
    rewrite(tmp_path / "fit.json", reverse)
    assert_same(mrr.load(tmp_path / "fit.json"), family("random effects"))


def test_indentation_and_line_endings_do_not_matter(path):
    text = json.dumps(json.loads(path.read_text(encoding="utf-8")), indent=4).replace("\n", "\r\n")
    path.write_bytes(text.encode("utf-8-sig"))
    assert_same(mrr.load(path), family("by class"))


def test_no_changed_byte_gives_a_different_fit(path):
    content, random, refused = path.read_bytes(), np.random.default_rng(1), 0
    for place in random.integers(0, len(content), 200):
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        try:
            loaded = mrr.load(path)
        except mrr.DataError:
            refused += 1
        else:  # a 17th digit that does not alter the number
            assert_same(loaded, family("by class"))
    assert refused > 180


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_file_that_is_cut_short(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(mrr.DataError, match=r"fit\.json is damaged: it is cut short"):
        mrr.load(path)


@pytest.mark.parametrize("content", [b"[1]", b'{"loglik": -3}', b"id,time\n1,2\n", b"\x80\x04\x95", b"[" * 10**5])
def test_another_kind_of_file(tmp_path, content):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(mrr.DataError, match="is not a saved fit"):
        mrr.load(tmp_path / "other")


def test_a_missing_file(tmp_path):
    with pytest.raises(mrr.DataError, match=r"Cannot open .*nothing\.json"):
        mrr.load(tmp_path / "nothing.json")


def test_the_device_is_chosen_at_loading(path):
    assert mrr.load(path, device="cpu")._bound.device == "cpu"
    with pytest.raises(mrr.ModelError, match="device="):
        mrr.load(path, device="abacus")


def test_a_newer_file(path):
    rewrite(path, lambda document: document.update(version=3), signed=False)
    with pytest.raises(mrr.DataError, match=r"newer release, in version 3.*Upgrade"):
        mrr.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.pop("estimate"), "'estimate' is missing"),
        (lambda x: x["model"].update(recapture="1"), "not those of its model"),
        (lambda x: x["model"].update(links={}), "stored values of survival"),
        (lambda x: x["model"]["age_classes"].update(old=1), "stored values of survival"),
        (lambda x: x["model"]["covariates"]["mass"].update(process="os.system"), "'os.system' is missing or"),
        (lambda x: x["estimate"]["coefficients"].update({"mass.sd:age_class[old]": 3}), "disagree with their working"),
        (lambda x: x["estimate"]["coefficients"].update({"mass.initial:Intercept": 3}), "values of mass.initial"),
        (lambda x: x["estimate"]["coefficients"].update({"recovery:Time": None}), "not a finite number"),
    ],
)
def test_a_file_whose_parts_disagree(path, change, message):
    rewrite(path, change)
    with pytest.raises(mrr.DataError, match=message):
        mrr.load(path)


@pytest.mark.parametrize(
    ("name", "change", "parameter"),
    [
        ("known error", lambda x: x["model"]["covariates"]["mass"]["options"].update(error=0.06), "error"),
        ("known error", lambda x: x["model"]["covariates"]["mass"]["options"].update(sd=0), "next"),
        ("error", lambda x: x["estimate"]["coefficients"].update({"mass.error_sd:sex[T.M]": 1}), "error"),
        ("linked", lambda x: x["estimate"]["coefficients"].update({"mass.initial.id_loading:Intercept": 1}), "initial"),
    ],
)
def test_the_error_the_noise_and_the_loading_have_check_values(name, change, parameter, tmp_path):
    family(name).save(tmp_path / "fit.json")
    rewrite(tmp_path / "fit.json", change)
    with pytest.raises(mrr.DataError, match=f"stored values of mass.{parameter}"):
        mrr.load(tmp_path / "fit.json")


def test_a_formula_in_the_file_is_not_run(path, tmp_path):
    rewrite(path, lambda x: x["model"].update(survival=f"I(open('{tmp_path / 'ran'}', 'w'))"))
    with pytest.raises(mrr.DataError):
        mrr.load(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("name", "variable"), [("by class", "Time"), ("spline", "mass"), ("spline", "rain")])
def test_a_release_that_changed_a_variable_or_a_knot_is_noticed(name, variable, tmp_path, monkeypatch):
    family(name).save(tmp_path / "fit.json")
    original = Variables._value
    monkeypatch.setattr(Variables, "_value", lambda self, x, *at: original(self, x, *at) + 0.01 * (x == variable))
    with pytest.raises(mrr.DataError, match="no longer give the stored values"):
        mrr.load(tmp_path / "fit.json")


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space left.*fit\.json"):
        family("constant").save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@needs_permission_bits
@needs_symlinks
def test_saving_again_keeps_permissions_and_links(path):
    path.chmod(0o640)
    (link := path.with_name("link.json")).symlink_to(path)
    family("constant").save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    pd.testing.assert_series_equal(mrr.load(path).params, family("constant").params)


@pytest.mark.parametrize("name", ["missing/fit.json", "."])
def test_a_path_that_cannot_be_written_is_named(tmp_path, name):
    with pytest.raises(OSError) as caught:
        family("constant").save(tmp_path / name)
    assert caught.value.filename == str(tmp_path / name)
