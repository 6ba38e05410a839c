"""The manual's slow model under the combined method, beside exact refits. Times are CPU seconds."""

import re
import time
from pathlib import Path
from typing import Any

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.adapters import PyMCEstimator

PAGE = Path(__file__).parents[1] / "docs/slow-models.md"

if __name__ == "__main__":
    page: dict[str, Any] = {}
    began = time.process_time()
    exec(re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)[0], page)
    print(f"the user's own two fits: {time.process_time() - began:.0f} s")
    scores, cv = [], LeaveFutureOut("2011-01-01")
    for method, fit in [("combined", page["fits"]["three lags"]), ("exact", None)]:
        estimator = PyMCEstimator(page["models"]["three lags"], random_state=0)
        began = time.process_time()
        result = cross_validate_lfo(estimator, None, page["y"], cv=cv, method=method, posterior=fit)
        print(f"{method}: {time.process_time() - began:.0f} s\n{result}", flush=True)
        scores.append(result.pointwise["elpd"])
    print(f"RMS difference at one origin: {((scores[0] - scores[1]) ** 2).mean() ** 0.5:.2f}")
