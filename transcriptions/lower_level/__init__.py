"""The lower level, max g(x, u) over the domain: its optimality conditions and local reduction."""
