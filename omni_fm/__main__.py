from omni_fm.cli.main import main

main()
