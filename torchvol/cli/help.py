"""The layout of `--help`: a command's flags under headings, in the order in which a user needs them."""

from typing import Any

from typer.core import TyperCommand

# By the names of the parameters in `commands`.
GROUPS = {
    "Models and positions": "models model positions units value weights",
    "The schedule": "window step refit_every expanding on_failure",
    "Forecasts": "horizon horizons levels total annualize shocks scenarios what paths",
    "Judging the forecasts": "loss forecasts forecasts_horizon",
    "Estimation and tests": "starts start errors test_against bootstrap intervals",
    "The sampler": "draws burn thin chains prior",
    "Choosing the data": "files kind columns first last",
    "Output": "out state report as_json amend series progress",
    "Realized variances and regressors": "realized realized_column realized_units x variance_x transition_x lag",
    "If the file is misread": "date_column dayfirst decimal delimiter encoding sheet table maturities",
    "Running": "seed device workers scheduler",
}
_HEADING_OF = {name: heading for heading, names in GROUPS.items() for name in names.split()}


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in ("Arguments", *GROUPS)}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                # The name of --help's own parameter differs between versions of Click.
                heading = "Arguments" if is_argument else _HEADING_OF.get(str(parameter.name), "Running")
                sections[heading].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def with_example(docstring: str) -> str:
    """A command's docstring, whose paragraph after "Example:" is kept from being wrapped."""
    return docstring.replace("Example:", "\b\nExample:")
