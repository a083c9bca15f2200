"""The report sections of the panel's regression."""

import pandas as pd

from torchvol.report.content import Section
from torchvol.report.fit_view import FitView


class PanelView(FitView):
    def _add_estimates(self, section: Section, kind: str) -> None:
        """Its errors are always the robust ones."""
        fit = self.result
        table, reasons = fit._with_errors("robust")
        note = f"All series share these, by the number of {fit._period}s ahead. Robust standard errors are in brackets."
        section.table("Coefficients", " ".join([note, *(f"There is {reason}." for reason in reasons)]), table)
        why = pd.concat([fit.status, fit.reasons], axis=1)[~fit.converged].rename_axis("series")
        section.table("Failures", "", why)
