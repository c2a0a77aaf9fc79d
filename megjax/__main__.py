from megjax.cli import main

main()
