"""The library's messages, reworded to name flags and not Python calls."""

import re

_FLAGS = (
    "column date_column decimal delimiter encoding sheet table maturities window step horizon starts device "
    "refit_every on_failure draws burn thin chains seed prior shocks loss what"
).replace(" ", "|")
# These are set after a model's name, as in ckls:shift=1.
_MODEL_OPTIONS = "shift|dt|units|regularize|invertible|power"

_REWORDINGS = (
    (r"`dayfirst`", "--dayfirst or --monthfirst"),
    (r"NelsonSiegel\(arbitrage_free=True\), which", "nelson-siegel:arbitrage_free=true, which"),
    (r"pass it as `realized`", "give --realized"),
    (r"With out=,", "With --out,"),
    (r"Use tv\.log_returns first", "Use --input prices"),
    (r"Are these returns already\?", "If these are returns already, use --input returns"),
    (r"these look like returns, not prices: .*", r"\g<0>. If so, use --input returns"),
    (r"[Ss]ee failures\(\)", "See the report's table of failures"),
    (r"levels=\[([\d.]+)\]", r"--level \1"),
    (r"\b(leave out|^)( ?)levels\b", r"\1\2--level"),
    (r"use the level\b", "use --level"),
    (rf"`({_FLAGS})`|^({_FLAGS})(?= must )", lambda found: f"--{(found[1] or found[2]).replace('_', '-')}"),
    (rf"(?<![(:,\w])(?<!, )({_FLAGS})='?([\w:.]+)'?", lambda found: f"--{found[1].replace('_', '-')} {found[2]}"),
    (
        rf"(set|try) ({_MODEL_OPTIONS})='?(\w+)'?",
        lambda found: f"{found[1]} the model option :{found[2]}={found[3].lower()}",
    ),
    (rf"`({_MODEL_OPTIONS})`", r"the model option :\1"),
)


def for_the_command_line(message: object) -> str:
    text = str(message)
    for pattern, replacement in _REWORDINGS:
        text = re.sub(pattern, replacement, text)
    return text
