"""The filters. Each module has Params, State, `init` and `step`, and

    lax.scan(partial(step, params), init(params, ...), inputs)

is the filter.
"""
