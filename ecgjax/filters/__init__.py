"""The filters, each as a pure step for `jax.lax.scan`.

Each module has `Params`, `State`, `init` and `step`. The whole filter is
`lax.scan(partial(step, params), init(params, ...), inputs)`.
"""
