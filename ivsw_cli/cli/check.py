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
    from ivsw_cli.present import terminal, trial_tables

    loaded = load_with_spec(data, config)
    results = description(loaded.trial, loaded.account, loaded.spec)
    if as_json:
        print_json(results)
    else:
        terminal.say(
            trial_tables.trial_heading(
                results.trial,
                " with ".join(loaded.inputs[role].path.name for role in ("data", "join") if role in loaded.inputs),
            ),
            "bold",
        )
        terminal.show_table(
            trial_tables.roles_table(results, loaded.spec.analysis.covariates, loaded.spec.analysis.strata)
        )
        if results.trial.filters:
            terminal.show_table(trial_tables.filters_table(results.trial))
        if results.trial.derived:
            terminal.show_table(trial_tables.derived_table(results.trial))
        terminal.show_table(trial_tables.trial_table(results.trial, loaded.spec.analysis.level))
        for variant in loaded.variants:
            size = f"{variant.loaded.trial.n:,} subjects" if variant.loaded else variant.reason
            terminal.say(f"Alternative: {variant.name} ({variant.spec.analysis.primary}): {size}", indent="  ")
    for line in loaded.unused:
        terminal.say_on_stderr(line)
    finish(results, gated(results.warnings, loaded.spec) if strict else ())
