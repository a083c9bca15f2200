"""The library's messages, reworded to name flags and not Python calls."""

import re
from collections.abc import Sequence

_FLAGS = (
    "column date_column decimal delimiter encoding sheet table maturities window step horizon starts device "
    "refit_every on_failure draws burn thin chains seed prior shocks loss what state amend paths"
).replace(" ", "|")
# These are set after a model's name, as in ckls:shift=1.
_MODEL_OPTIONS = "shift|dt|units|regularize|invertible|power"
# A word with an equals sign, and a slash or a file's ending.
_PATH = r"(?<!\S)(?=\S*=)\S*(?:[/\\]|\.[A-Za-z])\S*"

_REWORDINGS = (
    (r"`dayfirst`", "--dayfirst or --monthfirst"),
    (r"NelsonSiegel\(arbitrage_free=True\), which", "nelson-siegel:arbitrage_free=true, which"),
    (r"pass it as `realized`", "give --realized"),
    (r"in the returns' units( squared)?$", r"\g<0>, or say what it is with --realized-units"),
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


def for_the_command_line(message: object, typed: Sequence[str] = ()) -> str:
    """Paths, and the arguments as they were `typed`, are left as they are."""
    own = [re.escape(argument) for argument in typed if "=" in argument or "`" in argument]
    kept: list[str] = []

    def set_aside(found: re.Match[str]) -> str:
        kept.append(found[0])
        return "\0"

    text = re.sub("|".join([*own, _PATH]), set_aside, str(message).replace("\0", ""))
    for pattern, replacement in _REWORDINGS:
        text = re.sub(pattern, replacement, text)
    return re.sub("\0", lambda _: kept.pop(0), text)
