import argparse
import platform
import warnings
from importlib.metadata import version


def main() -> None:
    # Imported here so that the peers' processes, which import this file too, stay free of PyTorch.
    from benchmarks import (
        checks,
        garch,
        gpu,
        latent,
        money,
        panel,
        portfolios,
        quality,
        research,
        scaling,
        training,
        variants,
    )
    from benchmarks.harness import CORES, Peers

    functions = [
        garch.rolling,
        garch.single,
        garch.risk,
        variants.variants,
        garch.start_up,
        scaling.growth,
        scaling.evaluation,
        scaling.reading,
    ]
    sections = {
        function.__name__: function
        for function in (
            *functions,
            latent.markov,
            latent.msgarch,
            latent.vasicek,
            latent.sampler,
            portfolios.portfolios,
            panel.panel,
            money.nightly,
            money.breaches,
            research.bootstrap,
            research.bootstrap_size,
            training.training,
            garch.demo,
            garch.studies,
            quality.quality,
            quality.prior,
            quality.realized,
            quality.usable,
            quality.optima,
            checks.soak,
            checks.sizes,
            gpu.gpu_counts,
            gpu.gpu_launches,
            gpu.gpu_kernels,
            gpu.gpu_compiling,
            gpu.gpu_choice,
        )
    }
    parser = argparse.ArgumentParser("scripts/benchmark", description="Times torchvol beside its peers.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument("--device", help="check this device, such as cuda, and time it against the CPU")
    arguments = parser.parse_args()
    chosen = arguments.sections or ([] if arguments.device else list(sections))
    if unknown := [name for name in chosen if name not in sections]:
        parser.error(f"there is no section {unknown[0]!r}")

    warnings.simplefilter("ignore")
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("torchvol", "torch", "scivol", "multigarch", "arch", "statsmodels")
    )
    print(f"{CORES} cores ({platform.machine()}) for every side. {versions}")
    if arguments.device:
        gpu.check_and_time(arguments.device)
    pool = Peers()
    for name in chosen:
        print(f"\n{name}: {sections[name].__doc__}")
        sections[name](pool)


if __name__ == "__main__":
    main()
