//! Feeds a parser with bad input. A test named `fuzz_NAME` calls [`fuzz`] once, and is the target
//! NAME. `cargo test` gives it seeded mutations, and `make fuzz` hands it to libFuzzer. Both
//! begin with the inputs that once failed, which are kept in `tests/fixtures/fuzz/NAME`.

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const MUTATIONS: usize = 2000;
/// What parsers tend to trip over.
const TOKENS: [&[u8]; 24] = [
    b"18446744073709551615",
    b"9223372036854775808",
    b"4294967296",
    b"99999999999999999999999999999999999999999",
    b"1e308",
    b"-",
    b"NaN",
    b"inf",
    b".",
    b",",
    b";",
    b"\"",
    b"\\",
    b"=",
    b":",
    b"/",
    b" ",
    b"\r\n",
    b"\0",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"\xc3\xa9",
    b"0",
];

/// `samples` are good input, and `check` panics on input that is mishandled.
pub fn fuzz(samples: &[&[u8]], check: impl Fn(&[u8])) {
    let thread = std::thread::current();
    let (_, target) = thread.name().and_then(|it| it.rsplit_once("fuzz_")).expect("a fuzz_ test");
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/fuzz").join(target);
    let kept = fs::read_dir(kept).into_iter().flatten();
    let mut inputs = Vec::from_iter(kept.map(|file| fs::read(file.unwrap().path()).unwrap()));
    inputs.sort();
    inputs.extend(samples.iter().map(|it| it.to_vec()));
    #[cfg(fuzzing)]
    guided::run(&inputs, &check);
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    for input in inputs.into_iter().chain((0..MUTATIONS).map(|_| mutation(samples, random))) {
        let is_handled = catch_unwind(AssertUnwindSafe(|| check(&input))).is_ok();
        assert!(is_handled, "on {}", input.escape_ascii());
    }
}

fn mutation(samples: &[&[u8]], random: &mut Xoshiro256PlusPlus) -> Vec<u8> {
    let mut input = samples.choose(random).unwrap().to_vec();
    for _ in 0..1 << random.random_range(0..4) {
        let start = random.random_range(0..=input.len());
        let longest = 1 << random.random_range(0..6);
        let span = start..(start + random.random_range(0..longest)).min(input.len());
        let other = samples.choose(random).unwrap();
        let graft = match random.random_range(0..5) {
            0 => Vec::new(),
            1 => span.clone().map(|_| random.random()).collect(),
            2 => input[span.clone()].repeat(random.random_range(2..5)),
            3 => other[random.random_range(0..=other.len())..].to_vec(),
            _ => TOKENS.choose(random).unwrap().to_vec(),
        };
        input.splice(span, graft);
    }
    input
}

/// The bridge to libFuzzer, which `tools/fuzz/run.sh` links in.
#[cfg(fuzzing)]
#[allow(unsafe_code)]
mod guided {
    use std::cell::Cell;
    use std::ffi::{CString, c_char, c_int};
    use std::panic::{AssertUnwindSafe, catch_unwind};
    use std::{env, fs, process, ptr};

    use nix::sys::signal::{SigSet, Signal};

    type Check = dyn Fn(&[u8]);

    thread_local! {
        static CHECK: Cell<Option<&'static Check>> = const { Cell::new(None) };
    }

    unsafe extern "C" {
        fn LLVMFuzzerRunDriver(
            count: *mut c_int,
            words: *mut *mut *const c_char,
            test: extern "C" fn(*const u8, usize) -> c_int,
        ) -> c_int;
    }

    extern "C" fn test(data: *const u8, len: usize) -> c_int {
        // SAFETY: libFuzzer lends an allocation of so many bytes for this call.
        let input = unsafe { std::slice::from_raw_parts(data, len) };
        if catch_unwind(AssertUnwindSafe(|| CHECK.get().unwrap()(input))).is_err() {
            // libFuzzer saves the input on this signal.
            process::abort();
        }
        0
    }

    /// Works in the folder `FUZZ_FOLDER` with libFuzzer's `FUZZ_FLAGS`, and ends the process.
    pub fn run(inputs: &[Vec<u8>], check: &dyn Fn(&[u8])) {
        env::set_current_dir(env::var_os("FUZZ_FOLDER").expect("FUZZ_FOLDER")).unwrap();
        fs::create_dir_all("corpus").unwrap();
        for (number, input) in inputs.iter().enumerate() {
            fs::write(format!("corpus/given-{number}"), input).unwrap();
        }
        let escape =
            |token: &[u8]| String::from_iter(token.iter().map(|it| format!("\\x{it:02x}")));
        fs::write("tokens", super::TOKENS.map(|it| format!("\"{}\"\n", escape(it))).concat())
            .unwrap();

        let line =
            format!("fuzz -dict=tokens {} corpus", env::var("FUZZ_FLAGS").unwrap_or_default());
        let words = Vec::from_iter(line.split_whitespace().map(|it| CString::new(it).unwrap()));
        let mut pointers = Vec::from_iter(words.iter().map(|it| it.as_ptr()).chain([ptr::null()]));
        // libFuzzer notices a hang only if its alarm reaches this thread. The others block it.
        SigSet::from(Signal::SIGALRM).thread_unblock().unwrap();
        // SAFETY: this function never returns, so `check` and the words outlive their use.
        process::exit(unsafe {
            CHECK.set(Some(std::mem::transmute::<&dyn Fn(&[u8]), &'static Check>(check)));
            LLVMFuzzerRunDriver(&mut (words.len() as c_int), &mut pointers.as_mut_ptr(), test)
        })
    }
}
