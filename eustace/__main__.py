from eustace.cli.main import main

main()
