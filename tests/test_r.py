"""The code of docs/r.md, and R's own types, through reticulate."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mrr_jax as mrr

PAGE = Path(__file__).resolve().parents[1] / "docs" / "r.md"
KEEPING = """
write.csv(coefs, "coefs.csv")
write.csv(cbind(layer_data(figure, 2)["y"], layer_data(figure, 1)[c("ymin", "ymax")]), "drawn.csv")
"""


def rscript(code, folder):
    (folder / "script.R").write_text(code, encoding="utf-8")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    command = [shutil.which("Rscript"), "script.R"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8", errors="replace")
    assert done.returncode == 0, done.stderr
    return done


def require(*packages):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    for package in packages:
        finding = [shutil.which("Rscript"), "-e", f"find.package('{package}')"]
        if subprocess.run(finding, capture_output=True).returncode:
            pytest.skip(f"R lacks the package {package}")


def test_the_page_gives_the_numbers_that_python_does(flock_fit, tmp_path):
    require("reticulate", "ggplot2")
    choosing_python, *blocks = re.findall(r"^```r\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.S | re.M)
    assert "use_virtualenv" in choosing_python  # for which RETICULATE_PYTHON stands in
    done = rscript("\n".join([*blocks, KEEPING]), tmp_path)
    assert "Warning" not in done.stderr
    coefs = pd.read_csv(tmp_path / "coefs.csv", index_col=0)["estimate"]
    assert coefs.to_dict() == pytest.approx(flock_fit.tidy()["estimate"].to_dict(), abs=1e-3, nan_ok=True)
    drawn = pd.read_csv(tmp_path / "drawn.csv")
    expected = flock_fit.predict(age_class=["adult", "lamb"], mass=np.arange(12, 22.5, 0.5))
    np.testing.assert_allclose(drawn[["y", "ymin", "ymax"]], expected[["estimate", "lower", "upper"]], atol=1e-4)


TYPES = """
mrr <- reticulate::import("mrr_jax")
captures <- data.frame(
  id = c(1, 1, 2, 2, 3, 3),
  date = as.Date(rep(c("2001-06-01", "2002-06-01"), 3)),
  mass = c(20L, NA, 22L, 23L, 19L, 21L),
  tail = c(5.5, 5.7, NA, 6.1, 5.2, 5.4),
  sex = factor(rep(c("M", "F", NA), each = 2), levels = c("M", "F")),
  coat = rep(c("dark", NA, "light"), each = 2),
  twin = rep(c(TRUE, NA, FALSE), each = 2)
)
invisible(mrr$read(captures, census = "06-01", attributes = "twin"))
captures$twin <- as.integer(captures$twin)
mrr$read(captures, census = "06-01", attributes = "twin")$subset(c(0, 1, 2))$write("types.csv")
print(mrr$Model(fixed = list(recapture = list("2003" = 0)), mixtures = 2, covariates = list(mass = mrr$Classes(20))))
print(mrr$Grid(50))
cat(tryCatch(mrr$Model(fixed = list(recapture = NA)), error = conditionMessage))
"""


def test_types_arrive_as_the_page_says(tmp_path):
    require("reticulate")
    done = rscript(TYPES, tmp_path)
    assert done.stderr.count("'twin' is logical") == 1
    assert all(text in done.stdout for text in ("mixtures=2)", "m=50,", "how R's NA arrives"))
    data = mrr.read(tmp_path / "types.csv")
    assert data.times.tolist() == [2001, 2002] and data.ids.tolist() == ["1", "2", "3"]
    np.testing.assert_array_equal(data.covariates["mass"], [[20, np.nan], [22, 23], [19, 21]])
    np.testing.assert_array_equal(data.covariates["tail"], [[5.5, 5.7], [np.nan, 6.1], [5.2, 5.4]])
    np.testing.assert_array_equal(data.attributes["twin"], [1, np.nan, 0])
    assert data.attributes["sex"].cat.categories.tolist() == ["M", "F"]
    assert data.attributes["sex"].isna().tolist() == [False, False, True]
    assert data.attributes["coat"].isna().tolist() == [False, True, False]
