from ivsw_cli.cli.shared import Config, Data, Json, Strict, finish, print_json


def command(data: Data, config: Config = None, as_json: Json = False, strict: Strict = False) -> None:
    """Show how the data are understood, or all their problems.

    No effect is estimated, and nothing is written.

    \b
    Example:
      ivsw check sample_data/adtte.xpt --config configs/adam.yaml
    """
    from ivsw_cli.analysis.documents import description
    from ivsw_cli.analysis.pipeline import gated
    from ivsw_cli.analysis.request import load_with_spec
    from ivsw_cli.present import terminal, trial_views

    loaded = load_with_spec(data, config)
    results = description(loaded.trial, loaded.account, loaded.spec)
    if as_json:
        print_json(results)
    else:
        terminal.say(
            trial_views.heading(
                results.trial,
                " with ".join(loaded.inputs[role].path.name for role in ("data", "join") if role in loaded.inputs),
            ),
            "bold",
        )
        terminal.show(trial_views.roles_view(results, loaded.spec.analysis.covariates, loaded.spec.analysis.strata))
        if results.trial.filters:
            terminal.show(trial_views.filters_view(results.trial))
        if results.trial.derived:
            terminal.show(trial_views.derived_view(results.trial))
        terminal.show(trial_views.trial_view(results.trial, loaded.spec.analysis.level))
        for variant in loaded.variants:
            size = f"{variant.loaded.trial.n:,} subjects" if variant.loaded else variant.reason
            terminal.say(f"Alternative: {variant.name} ({variant.spec.analysis.primary}): {size}", indent="  ")
    for line in loaded.unused:
        terminal.tell(line)
    finish(results, gated(results.warnings, loaded.spec) if strict else ())
