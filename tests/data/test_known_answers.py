"""Published files, read and then fitted, give the published answers."""

import numpy as np
import pytest

import mrr_jax as mrr

PORTAL = {
    "time": "period",
    "status": "note5",
    "codes": {"D": "removed", "R": "removed", "E": "alive"},
    "repeats": "first",
    "after_removal": "ignore",
}


def test_geese(cases):
    fit = mrr.Model().fit(mrr.read(cases / "geese.inp", layout="ldld"))
    names = [f"{name}:Intercept" for name in ("survival", "recapture", "recovery")]
    assert -2 * fit.loglik == pytest.approx(2768.1323, abs=0.002)
    assert [fit.params[name] for name in names] == pytest.approx([-2.692084, -3.410242, -3.104537], abs=1e-3)
    assert [fit.se[name] for name in names] == pytest.approx([0.251466, 0.385910, 0.059239], rel=0.005)


def test_dipper(cases):
    data = mrr.read(cases / "dipper.inp", groups={"sex": ["Male", "Female"]})
    assert -2 * mrr.Model(survival="sex").fit(data).loglik == pytest.approx(666.67620, abs=0.002)
    table = mrr.read(cases / "dipper.csv")
    males = [each.subset(each.attributes["sex"] == "Male").m_array() for each in (data, table)]
    assert males[0].equals(males[1])
    assert data.m_array()["released"].sum() == 426


def test_gyrfalcon(cases):
    fit = mrr.Model().fit(mrr.read(cases / "gyrfalcon.csv", codes={3: "unseen"}))
    assert fit.loglik == pytest.approx(-1461.1213, abs=0.002)


def test_raw_portal_records(cases):
    raw, clean = mrr.read(cases / "portal_raw.csv", **PORTAL), mrr.read(cases / "portal.csv")
    ordered, clean = (each.subset(np.argsort(each.ids)) for each in (raw, clean))
    kept = {
        "covariates": {"mass": ordered.covariates["wgt"]},
        "levels": {},
        "attributes": {},
        "occasions": {},
    }
    assert ordered._replace(**kept) == clean
    assert mrr.Model(survival="wgt").fit(raw).loglik == pytest.approx(-8938.0270, abs=0.002)
