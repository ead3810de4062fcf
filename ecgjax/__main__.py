from ecgjax.cli import main

main()
