from rlrisk.runs.hooks import hooks_of


def build_problem(config):
    return hooks_of(config.problem).build(config, None)
