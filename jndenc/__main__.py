from jndenc.cli import main

main()
