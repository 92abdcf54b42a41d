format: jb-book
root: book/welcome
parts:
  - caption: The method
    chapters:
      - file: notebooks/why-the-mean
      - file: notebooks/formulation
      - file: notebooks/propositions
      - file: notebooks/m-bound
      - file: notebooks/linear-qp
  - caption: The paper's examples
    chapters:
      - file: notebooks/example-1
      - file: notebooks/example-2
      - file: notebooks/example-3
      - file: notebooks/authors-code
      - file: notebooks/replication
  - caption: Beyond the paper (our work)
    chapters:
      - file: notebooks/closed-loop
      - file: notebooks/repair
      - file: notebooks/open-questions
      - file: notebooks/variants
      - file: notebooks/search
      - file: notebooks/gallery
      - file: notebooks/optimum
      - file: book/neighbours
  - caption: Your own system
    chapters:
      - file: notebooks/tutorial
      - file: notebooks/charger
      - file: notebooks/room
      - file: book/models
      - file: book/guarantee
      - file: book/extending
      - file: book/live
      - file: book/performance
  - caption: Reference
    chapters:
      - file: book/building
      - file: book/contributing
      - file: book/notation
      - file: book/api
      - file: book/bibliography
