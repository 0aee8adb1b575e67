from spatbin_jax.cli import main

main()
