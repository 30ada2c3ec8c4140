from proving_ground.run import main

if __name__ == "__main__":
    main()
