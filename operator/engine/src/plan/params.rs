//! Validates params against `paramsSchema`.

use boon::{Compiler, SchemaIndex, Schemas, SchemeUrlLoader, ValidationError};
use limpet_crds::FieldError;
use serde_json::{Map, Value};

const LOCATION: &str = "urn:limpet:params";

/// Compiles a JSON Schema, which may not refer to other documents.
pub fn compile_schema(schema: &Value) -> Result<(Schemas, SchemaIndex), FieldError> {
    let mut schemas = Schemas::new();
    let mut compiler = Compiler::new();
    // This loader knows no URL scheme, so a `$ref` cannot read the operator's files.
    compiler.use_loader(Box::new(SchemeUrlLoader::new()));
    let problem =
        |error| FieldError::new("spec.paramsSchema", format!("is not a JSON Schema that stands by itself: {error:#}"));
    compiler.add_resource(LOCATION, schema.clone()).map_err(problem)?;
    let index = compiler.compile(LOCATION, &mut schemas).map_err(problem)?;
    Ok((schemas, index))
}

pub fn check(schema: Option<&Value>, params: &Map<String, Value>) -> Result<(), FieldError> {
    let Some(schema) = schema else { return Ok(()) };
    let (schemas, index) = compile_schema(schema)?;
    schemas.validate(&params.clone().into(), index).map_err(|error| first_cause(&error))
}

/// Returns the innermost cause of the first violation, with the path of its param.
fn first_cause(error: &ValidationError<'_, '_>) -> FieldError {
    error.causes.first().map(first_cause).unwrap_or_else(|| {
        let path = format!("spec.params{}", error.instance_location.to_string().replace('/', "."));
        FieldError::new(path, format!("{} (by paramsSchema)", error.kind))
    })
}
