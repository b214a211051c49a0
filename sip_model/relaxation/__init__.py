"""Masters: the problem on some nodes, whose global optimum bounds that of the problem itself."""
