from jaxtree.cli.app import main

main()
