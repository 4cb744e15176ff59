mod combinators;
mod compiles;
mod lists;
mod resolver;
mod running;
