//! The JNI boundary. An error or a panic becomes an `IOException`.
//!
//! Bytes cross as copies, since a call may go on long after its task has ended.
#![allow(unsafe_code)]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::slice;

use firesteel_core::{Error, Result};
use jni::JNIEnv;
use jni::objects::{JByteArray, JClass, JLongArray, JString};
use jni::sys::{jint, jlong};

fn guarded<'a, T: Default>(
    mut env: JNIEnv<'a>,
    work: impl FnOnce(&mut JNIEnv<'a>) -> Result<T>,
) -> T {
    let outcome = catch_unwind(AssertUnwindSafe(|| work(&mut env)))
        .unwrap_or_else(|_| Err(Error::new("panicked in libfiresteeljni")));
    outcome.unwrap_or_else(|error| {
        // An exception that is pending already, such as a lack of memory, is the cause.
        if !env.exception_check().unwrap_or(true) {
            let _ = env.throw_new("java/io/IOException", error.to_string());
        }
        T::default()
    })
}

fn text(env: &mut JNIEnv<'_>, string: &JString<'_>) -> Result<String> {
    Ok(env.get_string(string).map_err(Error::new)?.into())
}

#[unsafe(no_mangle)]
extern "system" fn Java_firesteel_spark_Native_open(
    env: JNIEnv<'_>,
    _: JClass<'_>,
    home: JString<'_>,
    name: JString<'_>,
    job: JString<'_>,
    key: JByteArray<'_>,
) -> jlong {
    guarded(env, |env| {
        let key = env.convert_byte_array(&key).map_err(Error::new)?;
        crate::open(
            &text(env, &home)?,
            &text(env, &name)?,
            &text(env, &job)?,
            &key,
        )
    })
}

#[unsafe(no_mangle)]
extern "system" fn Java_firesteel_spark_Native_call<'a>(
    env: JNIEnv<'a>,
    _: JClass<'a>,
    store: jlong,
    operation: JString<'a>,
    argument: JString<'a>,
) -> JString<'a> {
    guarded(env, |env| {
        let reply = crate::call(store, &text(env, &operation)?, &text(env, &argument)?)?;
        env.new_string(reply).map_err(Error::new)
    })
}

#[unsafe(no_mangle)]
extern "system" fn Java_firesteel_spark_Native_writeBytes(
    env: JNIEnv<'_>,
    _: JClass<'_>,
    writer: jlong,
    fragments: JByteArray<'_>,
    length: jint,
) {
    guarded(env, |env| {
        let length = usize::try_from(length).map_err(Error::new)?;
        crate::write(writer, length, |buffer| {
            // SAFETY: it is the same memory, and Java's bytes differ from Rust's only in sign.
            let signed =
                unsafe { slice::from_raw_parts_mut(buffer.as_mut_ptr().cast(), buffer.len()) };
            env.get_byte_array_region(&fragments, 0, signed)
                .map_err(Error::new)
        })
    });
}

#[unsafe(no_mangle)]
extern "system" fn Java_firesteel_spark_Native_commit<'a>(
    env: JNIEnv<'a>,
    _: JClass<'a>,
    writer: jlong,
) -> JLongArray<'a> {
    guarded(env, |env| {
        let sizes: Vec<jlong> = crate::commit(writer)?
            .into_iter()
            .map(|size| size as jlong)
            .collect();
        let array = env
            .new_long_array(sizes.len() as jint)
            .map_err(Error::new)?;
        env.set_long_array_region(&array, 0, &sizes)
            .map_err(Error::new)?;
        Ok(array)
    })
}

#[unsafe(no_mangle)]
extern "system" fn Java_firesteel_spark_Native_readInto(
    env: JNIEnv<'_>,
    _: JClass<'_>,
    reader: jlong,
    chunk: JByteArray<'_>,
) -> jint {
    guarded(env, |env| {
        let most_bytes = env.get_array_length(&chunk).map_err(Error::new)?;
        crate::read(reader, most_bytes as usize, |bytes| {
            // SAFETY: it is the same memory, and Java's bytes differ from Rust's only in sign.
            let signed = unsafe { slice::from_raw_parts(bytes.as_ptr().cast(), bytes.len()) };
            env.set_byte_array_region(&chunk, 0, signed)
                .map_err(Error::new)?;
            Ok(bytes.len() as jint)
        })
    })
}

#[unsafe(no_mangle)]
extern "system" fn Java_firesteel_spark_Native_close(
    env: JNIEnv<'_>,
    _: JClass<'_>,
    handle: jlong,
) {
    guarded(env, |_| {
        crate::close(handle);
        Ok(())
    });
}
