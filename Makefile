# Each target first installs what it needs and does not find.

export PATH := $(CURDIR)/target/peers/bin:$(HOME)/.cargo/bin:$(PATH):/usr/sbin:/sbin

SEED := 1
SOAK_SECONDS := 15
FUZZ_SECONDS := 60
PYTHON_TOOLS := target/linters/bin
WEB_TOOLS := target/peers/node_modules/.bin
BUILD_FOR_DEMO := cargo build --locked --profile demo --no-default-features --features dev-tools \
	--bin reelfs --bin reelfs-test-origin

# The tests and benchmarks mount as root and as other users. Only the finished programs
# run under sudo, so nothing in target/ comes to belong to root.
ifneq ($(shell id -u),0)
RUST_HOMES := "CARGO_HOME=$(or $(CARGO_HOME),$(HOME)/.cargo)", "RUSTUP_HOME=$(or $(RUSTUP_HOME),$(HOME)/.rustup)"
COMMA := ,
SUITE_SETTINGS = $(foreach name,$(filter BENCH_% CONFORMANCE_% GUEST_% MODEL_%,$(.VARIABLES)),$(COMMA) "$(name)=$($(name))")
AS_ROOT = --config 'target."cfg(unix)".runner = ["sudo", "env", "PATH=$(PATH)", $(RUST_HOMES), "SOAK_SEED=$(SEED)", "SOAK_SECONDS=$(SOAK_SECONDS)"$(SUITE_SETTINGS)]'
endif

.PHONY: build deb demo demo-cluster test test-shares soak fuzz test-installs lint bench

build:
	tools/setup.sh build
	cargo build --locked --release

deb:
	tools/setup.sh deb
	cargo build --locked --release
	tools/package/deb.sh target/release target/debian

demo:
	tools/setup.sh demo
	$(BUILD_FOR_DEMO)
	tools/demo.sh target/demo

demo-cluster:
	tools/setup.sh demo-cluster
	$(BUILD_FOR_DEMO)
	tools/demo_cluster.sh target/demo

# Tests of mounts wait much of the time, so one more runs than there are cores, and the
# simulator's tests take what is left.
test:
	tools/setup.sh test
	cargo test --locked --no-run
	nice -n 19 cargo test --locked --test sim >target/sim.log 2>&1 & \
	cargo $(AS_ROOT) test --locked --lib --bins --test mount -- --test-threads $$(($$(nproc) + 1)); \
	mounts=$$?; wait $$!; sim=$$?; cat target/sim.log; [ $$mounts$$sim = 00 ]
	cargo test --locked --doc
	cargo $(AS_ROOT) test --locked --test conformance

# The conformance suite over every origin. `make test` runs it over one of each kind.
test-shares: export CONFORMANCE_ORIGINS ?= *
test-shares:
	tools/setup.sh shares
	cargo $(AS_ROOT) test --locked --test conformance

# The long runs of two kinds of test that `make test` runs briefly.
soak: SOAK_SECONDS := 1200
soak:
	tools/setup.sh test
	SOAK_SECONDS=$(SOAK_SECONDS) SOAK_SEED=$(SEED) cargo $(AS_ROOT) test --locked --test mount soak -- --nocapture

# `make fuzz ONLY="traces ledger"` runs some targets alone.
fuzz:
	tools/setup.sh fuzz
	tools/fuzz/run.sh $(FUZZ_SECONDS) $(ONLY)

# Three release builds, which is too slow for every change.
test-installs:
	tools/setup.sh build
	tools/package/try_installs.sh

lint:
	tools/setup.sh lint
	cargo fmt --check
	cargo clippy --locked --all-targets -- --deny warnings
	cargo clippy --locked -- --deny warnings
	cargo clippy --locked --no-default-features -- --deny warnings
	$(PYTHON_TOOLS)/ruff check --no-cache tools
	$(PYTHON_TOOLS)/ruff format --no-cache --check --line-length 100 tools
	$(PYTHON_TOOLS)/mypy --strict --cache-dir target/mypy tools/*.py
	shellcheck --external-sources .ci/run tools/*.sh tools/fuzz/*.sh tools/guest/*.sh tools/package/*.sh
	$(WEB_TOOLS)/biome ci --colors=off --indent-style=space --line-width=100 --error-on-warnings fuse/web/page.js fuse/web/page.css
	$(WEB_TOOLS)/tsc --noEmit --strict --allowJs --checkJs --target es2022 --module es2022 --lib es2022,dom fuse/web/page.js

# `make bench ONLY="hits cold"` runs some sections of the comparison alone.
bench:
	tools/setup.sh bench
	cargo $(AS_ROOT) bench --locked --bench compare -- $(ONLY)
	$(if $(ONLY),,cargo bench --locked --bench eviction)
