"""For-all constraints that hold states or free recourse, and the numerics behind them."""
